# What find_package(shift) reads. The component `client` adds shift::client to the C library's targets.
include(${CMAKE_CURRENT_LIST_DIR}/shiftTargets.cmake)

if("client" IN_LIST shift_FIND_COMPONENTS)
  include(${CMAKE_CURRENT_LIST_DIR}/shiftClient.cmake)
  get_target_property(shift_include_dir shift::shift INTERFACE_INCLUDE_DIRECTORIES)
  shift_add_client(${shift_include_dir})
  unset(shift_include_dir)
  if(TARGET shift::client)
    set(shift_client_FOUND TRUE)
  elseif(shift_FIND_REQUIRED_client)
    set(shift_FOUND FALSE)
    set(shift_NOT_FOUND_MESSAGE
      "shift::client needs libzmq and msgpack-c. On Debian or Ubuntu: apt-get install libzmq3-dev libmsgpack-dev")
  endif()
endif()
