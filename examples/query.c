// Asks a running service for the distance from a point to the nearest surface.
//
//   make -C examples
//   examples/build/query ipc://DIRECTORY/requests X Y Z [blocked]
//
// With `blocked`, the distance is to the nearest surface or unseen space, and is finite everywhere.
//
// Over TCP, the endpoint is tcp://HOST:PORT. With CURVE, set SERVICE_KEY, PUBLIC_KEY and SECRET_KEY
// in the environment to the 40 characters of each. Arrays on the wire are little-endian, as ARM and
// x86 are, so this copies them unchanged.

#include <math.h>
#include <msgpack.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <zmq.h>

enum { TIMEOUT_MS = 3000, BAD_USAGE = 2 };

static void pack_text(msgpack_packer *packer, const char *text) {
  msgpack_pack_str(packer, strlen(text));
  msgpack_pack_str_body(packer, text, strlen(text));
}

// Doubles keep their precision at UTM coordinates. More points are more rows of three.
static void pack_query(msgpack_sbuffer *buffer, const double point[3], bool blocked) {
  msgpack_packer packer;
  msgpack_packer_init(&packer, buffer, msgpack_sbuffer_write);
  msgpack_pack_map(&packer, 4);
  pack_text(&packer, "op");
  pack_text(&packer, "query");
  pack_text(&packer, "unknown");
  pack_text(&packer, blocked ? "blocked" : "free");
  pack_text(&packer, "dtype");
  pack_text(&packer, "f8");
  pack_text(&packer, "points");
  msgpack_pack_bin(&packer, 3 * sizeof(double));
  msgpack_pack_bin_body(&packer, point, 3 * sizeof(double));
}

static bool is_text(msgpack_object value, const char *text) {
  return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
         memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

// The value under a key, or nil.
static msgpack_object field(msgpack_object map, const char *name) {
  for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++) {
    if (is_text(map.via.map.ptr[i].key, name)) return map.via.map.ptr[i].val;
  }
  return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

// Copies, because an array in a message need not be aligned.
static bool read_array(msgpack_object reply, const char *name, void *into, size_t bytes) {
  const msgpack_object array = field(reply, name);
  if (array.type != MSGPACK_OBJECT_BIN || array.via.bin.size != bytes) return false;
  memcpy(into, array.via.bin.ptr, bytes);
  return true;
}

static bool print_answer(msgpack_object reply, bool blocked) {
  const msgpack_object ok = field(reply, "ok"), age = field(reply, "age_s");
  float distance, gradient[3];
  uint8_t known;
  if (ok.type != MSGPACK_OBJECT_BOOLEAN || !ok.via.boolean ||
      !read_array(reply, "distance", &distance, sizeof distance) ||
      !read_array(reply, "gradient", gradient, sizeof gradient) ||
      !read_array(reply, "known", &known, sizeof known)) {
    fputs("the service gave no distance: ", stderr);
    msgpack_object_print(stderr, reply);
    fputc('\n', stderr);
    return false;
  }
  if (blocked && !is_text(field(reply, "unknown"), "blocked")) { // an older service ignores the key
    fputs("the service is too old to count unseen space as blocked\n", stderr);
    return false;
  }
  if (!known && !blocked) { // unseen space is not free space
    puts("unknown");
    return true;
  }
  const bool has_age = age.type == MSGPACK_OBJECT_FLOAT64 || age.type == MSGPACK_OBJECT_FLOAT32;
  printf("distance %.3f m, gradient (%.3f, %.3f, %.3f), age %.2f s\n", (double)distance,
         (double)gradient[0], (double)gradient[1], (double)gradient[2],
         has_age ? age.via.f64 : (double)INFINITY);
  return true;
}

static bool set_key(void *socket, int option, const char *variable) {
  const char *key = getenv(variable);
  return key == NULL || zmq_setsockopt(socket, option, key, strlen(key)) == 0;
}

static bool connect_to(void *socket, const char *endpoint) {
  const int timeout_ms = TIMEOUT_MS, linger_ms = 0;
  return zmq_setsockopt(socket, ZMQ_RCVTIMEO, &timeout_ms, sizeof timeout_ms) == 0 &&
         zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms) == 0 &&
         set_key(socket, ZMQ_CURVE_SERVERKEY, "SERVICE_KEY") &&
         set_key(socket, ZMQ_CURVE_PUBLICKEY, "PUBLIC_KEY") &&
         set_key(socket, ZMQ_CURVE_SECRETKEY, "SECRET_KEY") && zmq_connect(socket, endpoint) == 0;
}

// After a time-out a REQ socket cannot send again: a program that goes on must open a new one.
static bool ask(void *socket, const double point[3], bool blocked) {
  msgpack_sbuffer request;
  msgpack_unpacked reply;
  zmq_msg_t message;
  msgpack_sbuffer_init(&request);
  msgpack_unpacked_init(&reply);
  zmq_msg_init(&message);

  bool answered = false;
  pack_query(&request, point, blocked);
  if (zmq_send(socket, request.data, request.size, 0) < 0 ||
      zmq_msg_recv(&message, socket, 0) < 0) {
    fprintf(stderr, "no answer: is the service running? (%s)\n", zmq_strerror(zmq_errno()));
  } else if (msgpack_unpack_next(&reply, zmq_msg_data(&message), zmq_msg_size(&message), NULL) !=
             MSGPACK_UNPACK_SUCCESS) {
    fputs("the reply is not msgpack\n", stderr);
  } else {
    answered = print_answer(reply.data, blocked);
  }

  msgpack_unpacked_destroy(&reply);
  zmq_msg_close(&message);
  msgpack_sbuffer_destroy(&request);
  return answered;
}

static bool read_point(char **words, double point[3]) {
  for (int axis = 0; axis < 3; axis++) {
    char *end;
    point[axis] = strtod(words[axis], &end);
    if (end == words[axis] || *end != '\0') return false;
  }
  return true;
}

int main(int argc, char **argv) {
  double point[3];
  const bool blocked = argc == 6 && strcmp(argv[5], "blocked") == 0;
  if (argc != 5 + blocked || !read_point(argv + 2, point)) {
    fputs("usage: query ipc://DIRECTORY/requests|tcp://HOST:PORT X Y Z [blocked]\n", stderr);
    return BAD_USAGE;
  }
  void *context = zmq_ctx_new();
  void *socket = zmq_socket(context, ZMQ_REQ);
  const bool connected = socket != NULL && connect_to(socket, argv[1]);
  if (!connected) fprintf(stderr, "cannot use %s: %s\n", argv[1], zmq_strerror(zmq_errno()));
  const bool answered = connected && ask(socket, point, blocked);
  zmq_close(socket);
  zmq_ctx_term(context);
  return answered ? EXIT_SUCCESS : EXIT_FAILURE;
}
