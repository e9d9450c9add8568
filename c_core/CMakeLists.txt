# Builds and installs the core as a C library, with GCC or Clang on Linux.
# After find_package(shift) or add_subdirectory(), link shift::shift (shared) or shift::shift_static.
# shift::client is the C++ client of the service: see shiftClient.cmake.
cmake_minimum_required(VERSION 3.16...3.31)

set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS include/shift.h cflags.txt cflags-x86_64.txt)

file(READ include/shift.h header)
foreach(macro VERSION_MAJOR VERSION_MINOR VERSION_PATCH ABI_VERSION)
  if(NOT header MATCHES "#define SHIFT_${macro} +([0-9]+)")
    message(FATAL_ERROR "shift.h does not define SHIFT_${macro}")
  endif()
  set(SHIFT_${macro} ${CMAKE_MATCH_1})
endforeach()

project(shift
  VERSION ${SHIFT_VERSION_MAJOR}.${SHIFT_VERSION_MINOR}.${SHIFT_VERSION_PATCH}
  DESCRIPTION "TSDF and ESDF mapping from depth cameras and LiDARs"
  LANGUAGES C)

include(CheckSymbolExists)
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

# ---- Objects ----

file(STRINGS cflags.txt flags REGEX "^-")
check_symbol_exists(__x86_64__ "" SHIFT_TARGET_IS_X86_64)
if(SHIFT_TARGET_IS_X86_64)
  file(STRINGS cflags-x86_64.txt x86_64_flags REGEX "^-")
  list(APPEND flags ${x86_64_flags})
endif()

file(GLOB_RECURSE sources CONFIGURE_DEPENDS src/*.c)
add_library(shift_objects OBJECT ${sources})
target_include_directories(shift_objects PRIVATE include src)
set_target_properties(shift_objects PROPERTIES POSITION_INDEPENDENT_CODE ON)
# objcopy decides below which symbols are visible. It cannot do that in LTO objects.
target_compile_options(shift_objects PRIVATE ${flags} -fvisibility=default -fno-semantic-interposition -fno-lto)

# Merge the objects and make all but shift_* local, so that the core's names cannot clash with a program's.
set(merged ${CMAKE_CURRENT_BINARY_DIR}/shift.o)
add_custom_command(OUTPUT ${merged}
  COMMAND ${CMAKE_LINKER} -r $<TARGET_OBJECTS:shift_objects> -o all_symbols.o
  COMMAND ${CMAKE_OBJCOPY} --wildcard --keep-global-symbol=shift_* all_symbols.o ${merged}
  DEPENDS shift_objects $<TARGET_OBJECTS:shift_objects>
  COMMAND_EXPAND_LISTS VERBATIM)
# Without this target, the two libraries would run the command at the same time.
add_custom_target(shift_merged DEPENDS ${merged})

# ---- Libraries ----

add_library(shift SHARED ${merged})
add_library(shift_static STATIC ${merged})
foreach(library shift shift_static)
  add_library(shift::${library} ALIAS ${library})
  add_dependencies(${library} shift_merged)
  set_target_properties(${library} PROPERTIES OUTPUT_NAME shift LINKER_LANGUAGE C)
  target_include_directories(${library} INTERFACE
    $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
    $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
  target_link_libraries(${library} PRIVATE m)
endforeach()
set_target_properties(shift PROPERTIES SOVERSION ${SHIFT_ABI_VERSION})
target_link_options(shift PRIVATE LINKER:-Bsymbolic-functions)

include(shiftClient.cmake)
shift_add_client(${CMAKE_CURRENT_SOURCE_DIR}/include GLOBAL)

# ---- Installation. All paths are relative, so the installed folder can be moved. ----

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/shift)
install(TARGETS shift shift_static EXPORT shift)
install(FILES include/shift.h include/shift_edge.hpp TYPE INCLUDE)
install(EXPORT shift NAMESPACE shift:: FILE shiftTargets.cmake DESTINATION ${package_dir})
write_basic_package_version_file(shiftConfigVersion.cmake COMPATIBILITY SameMajorVersion)
install(FILES shiftConfig.cmake shiftClient.cmake ${CMAKE_CURRENT_BINARY_DIR}/shiftConfigVersion.cmake
  DESTINATION ${package_dir})

file(RELATIVE_PATH pc_to_include ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(shift.pc.in shift.pc @ONLY)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/shift.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
