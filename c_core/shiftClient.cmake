# Defines shift::client, the C++ client's header, if libzmq and msgpack-c are there. Further arguments go to
# add_library. They are looked for where the client is used, so the C library builds and installs without them.
function(shift_add_client include_dir)
  find_path(SHIFT_ZMQ_INCLUDE_DIR zmq.h)
  find_library(SHIFT_ZMQ_LIBRARY zmq)
  find_path(SHIFT_MSGPACK_INCLUDE_DIR msgpack.h)
  find_library(SHIFT_MSGPACK_LIBRARY NAMES msgpack-c msgpackc NAMES_PER_DIR) # renamed in release 6
  if(NOT TARGET shift::client AND SHIFT_ZMQ_INCLUDE_DIR AND SHIFT_ZMQ_LIBRARY
      AND SHIFT_MSGPACK_INCLUDE_DIR AND SHIFT_MSGPACK_LIBRARY)
    add_library(shift::client INTERFACE IMPORTED ${ARGN})
    set_target_properties(shift::client PROPERTIES
      INTERFACE_COMPILE_FEATURES cxx_std_17
      INTERFACE_INCLUDE_DIRECTORIES "${include_dir};${SHIFT_ZMQ_INCLUDE_DIR};${SHIFT_MSGPACK_INCLUDE_DIR}"
      INTERFACE_LINK_LIBRARIES "${SHIFT_ZMQ_LIBRARY};${SHIFT_MSGPACK_LIBRARY};-pthread")
  endif()
endfunction()
