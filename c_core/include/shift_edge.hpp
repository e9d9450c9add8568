// A C++17 client of `shift-edge serve`, for Linux. It needs libzmq, msgpack-c and threads, and not
// the C library. With CMake: find_package(shift COMPONENTS client), and link shift::client.
//
// Lengths are in metres, in the world frame. Failures throw Error. The service may start later, or
// restart. Everything may be used from several threads. Names in `detail` are private.

#ifndef SHIFT_EDGE_HPP
#define SHIFT_EDGE_HPP

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "Unknown distances are NaN, which -ffast-math hides. Add -fno-finite-math-only after it."
#endif
#if __BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__
#error "Arrays on the wire are little-endian, and are copied unchanged."
#endif

#include <algorithm>
#include <array>
#include <atomic>
#include <cerrno>
#include <chrono>
#include <cmath>
#include <condition_variable>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <limits>
#include <memory>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <thread>
#include <utility>
#include <vector>

#include <msgpack/pack.h> // msgpack.h would clash with a program's own msgpack.hpp
#include <msgpack/unpack.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>
#include <zmq.h>

namespace shift_edge {

// ---- Arguments and results ----

using Point = std::array<double, 3>;

// How to treat unseen space. With `blocked`, a distance is to the nearest surface or unseen space.
enum class Unknown : std::uint8_t { free, blocked };

// NOLINTBEGIN(readability-redundant-member-init): with them, Options{address} gives no warning
struct Options {
  std::string address{};          // ipc://DIRECTORY or tcp://HOST:PORT. Empty finds this machine's.
  double timeout_s = 3;           // for each request, including the time to connect
  std::string secret_key_file{};  // for CURVE: this client's NAME.key_secret
  std::string service_key_file{}; // for CURVE: the service's NAME.key
};
// NOLINTEND(readability-redundant-member-init)

class Error : public std::runtime_error {
public:
  Error(std::string_view code, const std::string &message) : std::runtime_error(message) {
    code.copy(code_.data(), code_.size() - 1);
  }
  // timeout, bad_reply, old_service, bad_address, bad_key, or a code of the wire protocol.
  std::string_view code() const noexcept { return code_.data(); }

private:
  std::array<char, 32> code_{}; // not a string, so that a copy cannot throw
};

namespace detail {
inline constexpr double infinity = std::numeric_limits<double>::infinity();

// This clock never steps, and goes on while the machine is suspended.
inline double now_s() {
  timespec now{};
  clock_gettime(CLOCK_BOOTTIME, &now);
  return static_cast<double>(now.tv_sec) + static_cast<double>(now.tv_nsec) * 1e-9;
}
class Body;
} // namespace detail

// What every result has.
class Served {
public:
  // The age of the newest evidence in the result, now. It errs only towards too old, by about a
  // round trip. Infinite if there is no evidence.
  double age_s() const { return detail::now_s() - captured_s_; }

  // Changes when the map is reset, reanchored, or restored after a crash. Do not mix two epochs.
  std::int64_t epoch = 0;

private:
  friend class detail::Body;
  friend class FieldSubscription;
  double captured_s_ = -detail::infinity;
};

struct Sample {
  // With Unknown::free it is NaN where not known. So test `distance >= radius`, never the opposite.
  float distance = std::numeric_limits<float>::quiet_NaN();
  std::array<float, 3> gradient{}; // away from the surface; zero where the distance is NaN
  bool known = false;              // whether the map has seen the point
};

struct Answer : Served {
  std::vector<Sample> samples; // one for each point
};

struct PathResult : Served {
  bool clear = false;
  double min_distance = 0;            // from the whole path to a seen surface
  std::optional<Point> first_blocked; // empty if the path is clear
  explicit operator bool() const { return clear; }
};

// A dense copy of the field in a box. It does not change when the map does.
class Grid : public Served {
public:
  using Cell = std::array<std::size_t, 3>;

  const Point &origin() const { return origin_; } // the centre of cell 0, 0, 0
  double voxel_size() const { return voxel_size_; }
  const Cell &shape() const { return shape_; }
  Unknown unknown() const { return known_.empty() ? Unknown::free : Unknown::blocked; }
  // Cell x, y, z is at (x * shape()[1] + y) * shape()[2] + z.
  const std::vector<float> &distances() const { return distances_; }

  // Trilinear, with no allocation. A point is known if the eight cells around it are. With
  // Unknown::blocked, the distance outside the grid is 0 or less, and the gradient points back.
  Sample query(const Point &point) const {
    Point position{}, fraction{};
    Cell cell{};
    bool inside = !distances_.empty(), finite = true;
    for (std::size_t axis = 0; axis < 3; axis++) {
      // Count from the world's origin, as the map does, so that both agree at a cell's border.
      const double voxels = point[axis] / voxel_size_ - 0.5 - off_lattice_[axis];
      const double below = std::floor(voxels), index = below - first_[axis];
      inside = inside && index >= 0 && index < static_cast<double>(shape_[axis] - 1);
      finite = finite && std::isfinite(point[axis]);
      if (inside) cell[axis] = static_cast<std::size_t>(index);
      position[axis] = voxels - first_[axis];
      fraction[axis] = voxels - below;
    }
    if (inside) return rounded(interpolate(cell, fraction), is_known(cell));
    return finite && unknown() == Unknown::blocked ? rounded(extrapolate(position), false)
                                                   : Sample{};
  }

private:
  friend class detail::Body;
  struct Slope {
    double distance;
    Point gradient;
  };

  static double lerp(double from, double to, double share) { return from + (to - from) * share; }

  static Sample rounded(const Slope &slope, bool known) {
    if (std::isnan(slope.distance)) return {};
    const auto [x, y, z] = slope.gradient;
    return {static_cast<float>(slope.distance),
            {static_cast<float>(x), static_cast<float>(y), static_cast<float>(z)},
            known};
  }

  // The corner's three bits are its steps along x, y and z.
  std::size_t index_of(const Cell &cell, std::size_t corner) const {
    const std::size_t row = (cell[0] + corner / 4) * shape_[1] + cell[1] + corner / 2 % 2;
    return row * shape_[2] + cell[2] + corner % 2;
  }

  bool is_known(const Cell &cell) const {
    for (std::size_t corner = 0; corner < 8 && !known_.empty(); corner++) {
      if (known_[index_of(cell, corner)] == 0) return false;
    }
    return true;
  }

  Slope interpolate(const Cell &cell, const Point &fraction) const {
    const auto [x, y, z] = fraction;
    std::array<double, 4> face{}, rise{};
    for (std::size_t corner = 0; corner < 4; corner++) {
      const double low = distances_[index_of(cell, corner)];
      rise[corner] = static_cast<double>(distances_[index_of(cell, corner + 4)]) - low;
      face[corner] = low + rise[corner] * x;
    }
    const double bottom = lerp(face[0], face[2], y), top = lerp(face[1], face[3], y);
    return {lerp(bottom, top, z),
            {lerp(lerp(rise[0], rise[2], y), lerp(rise[1], rise[3], y), z) / voxel_size_,
             lerp(face[2] - face[0], face[3] - face[1], z) / voxel_size_,
             (top - bottom) / voxel_size_}};
  }

  // Falls from the grid's nearest point, where it is at most 0, by a metre per metre.
  Slope extrapolate(const Point &position) const {
    constexpr double far_voxels = 1e12; // beyond any map, and its distance still fits a float
    Point fraction{}, back{};
    Cell cell{};
    for (std::size_t axis = 0; axis < 3; axis++) {
      const auto last = static_cast<double>(shape_[axis] - 1);
      const double nearest = std::clamp(position[axis], 0.0, last);
      cell[axis] = static_cast<std::size_t>(std::min(nearest, last - 1));
      fraction[axis] = nearest - static_cast<double>(cell[axis]);
      back[axis] = nearest - std::clamp(position[axis], -far_voxels, far_voxels);
    }
    Slope slope = interpolate(cell, fraction);
    const double length = std::sqrt(back[0] * back[0] + back[1] * back[1] + back[2] * back[2]);
    for (std::size_t axis = 0; axis < 3; axis++) {
      const double along_face = back[axis] == 0 && slope.distance < 0 ? slope.gradient[axis] : 0;
      slope.gradient[axis] = along_face + (length > 0 ? back[axis] / length : 0);
    }
    slope.distance = std::min(slope.distance, 0.0) - length * voxel_size_;
    return slope;
  }

  Point origin_{}, first_{},
      off_lattice_{}; // the last two are the origin in voxels: whole, and rest
  double voxel_size_ = 1;
  Cell shape_{};
  std::vector<float> distances_;
  std::vector<std::uint8_t> known_;
};

namespace detail {

// ---- Messages ----

inline Error bad_reply(const std::string &fault) {
  return {"bad_reply", "the service's reply does not follow the protocol: " + fault};
}

inline Error old_service(const std::string &feature) {
  return {"old_service", "the service does not know " + feature + ": upgrade it"};
}

// One received msgpack map. Each getter checks the type and the size, or throws bad_reply.
class Body {
public:
  explicit Body(std::vector<char> bytes) : bytes_(std::move(bytes)) {
    msgpack_unpacked unpacked;
    msgpack_unpacked_init(&unpacked);
    std::size_t used = 0;
    const auto outcome = msgpack_unpack_next(&unpacked, bytes_.data(), bytes_.size(), &used);
    zone_.reset(unpacked.zone);
    map_ = unpacked.data;
    if (outcome != MSGPACK_UNPACK_SUCCESS || used != bytes_.size() ||
        map_.type != MSGPACK_OBJECT_MAP) {
      throw bad_reply("it is not one msgpack map");
    }
  }

  bool has(const char *key) const { return find(key).type != MSGPACK_OBJECT_NIL; }
  bool flag(const char *key) const { return get(key, MSGPACK_OBJECT_BOOLEAN).via.boolean; }
  double number(const char *key) const { return as_number(find(key), key); }

  std::int64_t integer(const char *key) const {
    const std::uint64_t value = get(key, MSGPACK_OBJECT_POSITIVE_INTEGER).via.u64;
    require(value <= INT64_MAX, key);
    return static_cast<std::int64_t>(value);
  }

  double seconds(const char *key) const {
    require(number(key) >= 0, key);
    return number(key);
  }

  // Without control characters, because it may be printed.
  std::string text(const char *key) const {
    const msgpack_object_str value = get(key, MSGPACK_OBJECT_STR).via.str;
    std::string plain(value.ptr, value.size);
    for (char &letter : plain) letter = static_cast<unsigned char>(letter) < ' ' ? '?' : letter;
    return plain;
  }

  bool is_blocked() const { return has("unknown") && text("unknown") == "blocked"; }

  // `sent_s` is a time here that is no later than the one at which the service sent this.
  Answer as_answer(std::size_t count, double sent_s) const {
    auto answer = dated<Answer>(sent_s);
    const auto distance = array<float>("distance", count);
    const auto gradient = array<std::array<float, 3>>("gradient", count);
    const auto known = array<std::uint8_t>("known", count);
    answer.samples.resize(count);
    for (std::size_t i = 0; i < count; i++) {
      answer.samples[i] = {distance[i], gradient[i], known[i] != 0};
    }
    return answer;
  }

  PathResult as_path(double sent_s) const {
    auto path = dated<PathResult>(sent_s);
    path.clear = flag("clear");
    path.min_distance = number("min_distance");
    require(path.clear != has("first_blocked"), "first_blocked");
    if (!path.clear) path.first_blocked = point("first_blocked");
    return path;
  }

  Grid as_grid(double sent_s) const {
    constexpr double max_side = 1 << 20; // so that the product of three cannot overflow
    auto grid = dated<Grid>(sent_s);
    grid.origin_ = point("origin");
    grid.voxel_size_ = number("voxel_size");
    require(std::isfinite(grid.voxel_size_) && grid.voxel_size_ > 0, "voxel_size");
    const Point shape = point("shape");
    std::uint64_t cells = 1;
    for (std::size_t axis = 0; axis < 3; axis++) {
      const double side = shape[axis], origin = grid.origin_[axis] / grid.voxel_size_ - 0.5;
      require(side >= 2 && side <= max_side && side == std::floor(side), "shape");
      require(std::isfinite(origin), "origin");
      cells *= grid.shape_[axis] = static_cast<std::size_t>(side);
      grid.first_[axis] = std::rint(origin);
      const double rest = origin - grid.first_[axis];
      grid.off_lattice_[axis] = std::abs(rest) < 1e-5 ? 0 : rest;
    }
    grid.distances_ = array<float>("distance", cells);
    if (is_blocked()) grid.known_ = array<std::uint8_t>("known", cells);
    return grid;
  }

private:
  static void require(bool holds, const char *key) {
    if (!holds) throw bad_reply(std::string("`") + key + "` is absent or invalid");
  }

  static double as_number(const msgpack_object &value, const char *key) {
    if (value.type == MSGPACK_OBJECT_POSITIVE_INTEGER) return static_cast<double>(value.via.u64);
    if (value.type == MSGPACK_OBJECT_NEGATIVE_INTEGER) return static_cast<double>(value.via.i64);
    require(value.type == MSGPACK_OBJECT_FLOAT64 || value.type == MSGPACK_OBJECT_FLOAT32, key);
    return value.via.f64;
  }

  msgpack_object find(std::string_view key) const {
    for (std::uint32_t i = 0; i < map_.via.map.size; i++) {
      const msgpack_object &name = map_.via.map.ptr[i].key;
      if (name.type != MSGPACK_OBJECT_STR) continue;
      if (key == std::string_view(name.via.str.ptr, name.via.str.size)) {
        return map_.via.map.ptr[i].val;
      }
    }
    return {};
  }

  msgpack_object get(const char *key, msgpack_object_type type) const {
    const msgpack_object value = find(key);
    require(value.type == type, key);
    return value;
  }

  Point point(const char *key) const {
    const msgpack_object_array list = get(key, MSGPACK_OBJECT_ARRAY).via.array;
    require(list.size == 3, key);
    return {as_number(list.ptr[0], key), as_number(list.ptr[1], key), as_number(list.ptr[2], key)};
  }

  // Copies, because an array in a message need not be aligned.
  template <class Item> std::vector<Item> array(const char *key, std::uint64_t count) const {
    const msgpack_object_bin bytes = get(key, MSGPACK_OBJECT_BIN).via.bin;
    require(bytes.size == count * sizeof(Item), key);
    std::vector<Item> items(bytes.size / sizeof(Item));
    if (!items.empty()) std::memcpy(items.data(), bytes.ptr, bytes.size);
    return items;
  }

  template <class Result> Result dated(double sent_s) const {
    Result result;
    result.epoch = integer("epoch");
    result.captured_s_ = sent_s - seconds("age_s");
    return result;
  }

  std::vector<char> bytes_; // `map_` points into this, and into the zone
  std::unique_ptr<msgpack_zone, void (*)(msgpack_zone *)> zone_{nullptr, msgpack_zone_free};
  msgpack_object map_{};
};

// Builds the map of a request.
class Request {
public:
  explicit Request(const char *op) : op_(op) { text("op", op).integer("v", 1); }
  Request(const Request &) = delete;
  Request &operator=(const Request &) = delete;

  const char *op() const { return op_; }
  const std::string &bytes() const { return bytes_; }

  Request &text(const char *name, const char *value) { return key(name).pack_text(value); }
  Request &unknown(Unknown value) {
    return text("unknown", value == Unknown::blocked ? "blocked" : "free");
  }
  Request &integer(const char *name, std::int64_t value) {
    msgpack_pack_int64(&key(name).packer_, value);
    return *this;
  }
  Request &number(const char *name, double value) {
    msgpack_pack_double(&key(name).packer_, value);
    return *this;
  }
  Request &flag(const char *name, bool value) {
    (value ? msgpack_pack_true : msgpack_pack_false)(&key(name).packer_);
    return *this;
  }
  Request &point(const char *name, const Point &value) {
    msgpack_pack_array(&key(name).packer_, value.size());
    for (const double coordinate : value) msgpack_pack_double(&packer_, coordinate);
    return *this;
  }
  // The limit is checked here, because the service disconnects a client whose message is huge.
  Request &points(const std::vector<Point> &rows, std::size_t limit) {
    if (rows.size() > limit) {
      throw Error("too_large", "the request has over " + std::to_string(limit) + " points");
    }
    msgpack_pack_bin(&text("dtype", "f8").key("points").packer_, rows.size() * sizeof(Point));
    if (!rows.empty()) msgpack_pack_bin_body(&packer_, rows.data(), rows.size() * sizeof(Point));
    return *this;
  }

private:
  static int append(void *to, const char *data, std::size_t size) {
    static_cast<std::string *>(to)->append(data, size);
    return 0;
  }
  Request &key(const char *name) {
    bytes_[0]++;
    return pack_text(name);
  }
  Request &pack_text(std::string_view value) {
    msgpack_pack_str(&packer_, value.size());
    msgpack_pack_str_body(&packer_, value.data(), value.size());
    return *this;
  }

  const char *op_;
  std::string bytes_{"\x80"}; // an empty map, whose first byte counts up to 15 keys
  msgpack_packer packer_{&bytes_, append};
};

// ---- Addresses ----

struct Address {
  std::string text, requests, events;
};

inline std::string variable(const char *name) {
  const char *value = std::getenv(name);
  return value != nullptr ? value : "";
}

inline Address ipc_address(std::string directory) {
  std::array<char, 4096> here{};
  if (directory == "~" || directory.rfind("~/", 0) == 0) directory.replace(0, 1, variable("HOME"));
  if (directory[0] != '/' && getcwd(here.data(), here.size()) != nullptr) {
    directory = here.data() + ("/" + directory);
  }
  const std::string text = "ipc://" + directory;
  if ((directory + "/requests").size() >= sizeof(sockaddr_un::sun_path)) {
    throw Error("bad_address", "the directory of " + text + " is too long for a socket");
  }
  return {text, text + "/requests", text + "/events"};
}

inline Address parse_address(const std::string &text) {
  const std::string scheme = text.substr(0, 6);
  if (scheme == "ipc://" && text.size() > 6 && text[6] != '@') return ipc_address(text.substr(6));
  const std::size_t colon = text.rfind(':');
  if (scheme == "tcp://" && colon > 6 && text[colon + 1] >= '0' && text[colon + 1] <= '9') {
    char *end = nullptr;
    const long port = std::strtol(&text[colon + 1], &end, 10);
    const std::string host = text.substr(0, colon + 1), rest = end;
    if (port >= 1 && port <= 65533 && (rest.empty() || rest == "/")) {
      return {text, host + std::to_string(port), host + std::to_string(port + 2)};
    }
  }
  throw Error("bad_address", "an address is ipc://DIRECTORY or tcp://HOST:PORT, not " + text);
}

inline bool is_own(const std::string &directory) {
  struct stat found{};
  return lstat(directory.c_str(), &found) == 0 && S_ISDIR(found.st_mode) &&
         found.st_uid == getuid() && (found.st_mode & S_IWOTH) == 0;
}

inline bool is_listening(const std::string &directory) {
  sockaddr_un name{};
  name.sun_family = AF_UNIX;
  (directory + "/requests").copy(name.sun_path, sizeof name.sun_path - 1);
  const int probe = socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
  if (probe < 0) return false;
  const bool listens = connect(probe, reinterpret_cast<sockaddr *>(&name), sizeof name) == 0 ||
                       errno == EAGAIN; // its backlog is full
  close(probe);
  return listens;
}

// SHIFT_EDGE_ADDRESS, the user's running service, or the system's. With none, it is a guess.
inline Address find_address() {
  const std::string given = variable("SHIFT_EDGE_ADDRESS"), user = std::to_string(getuid());
  if (!given.empty()) return parse_address(given);
  std::vector<std::string> own;
  for (const std::string &runtime : {variable("XDG_RUNTIME_DIR"), "/run/user/" + user}) {
    if (runtime[0] == '/' && is_own(runtime)) own.push_back(runtime + "/shift-edge");
  }
  own.push_back("/tmp/shift-edge-" + user);
  for (const std::string &directory : own) {
    if (is_own(directory) && is_listening(directory)) return ipc_address(directory);
  }
  struct stat found{};
  const char *system = "/run/shift-edge";
  if (stat(system, &found) == 0 && S_ISDIR(found.st_mode)) return ipc_address(system);
  // Anyone could have made it in /tmp, to impersonate the service.
  if (lstat(own[0].c_str(), &found) == 0 && !is_own(own[0])) {
    throw Error("bad_address", own[0] + " is not a directory that only you control: remove it, " +
                                   "or set SHIFT_EDGE_ADDRESS");
  }
  return ipc_address(own[0]);
}

// ---- CURVE keys ----

// The Z85 text in a line such as: public-key = "..."
inline std::string read_key(const std::string &path, const std::string &kind) {
  const std::unique_ptr<FILE, int (*)(FILE *)> file(std::fopen(path.c_str(), "re"), std::fclose);
  if (!file) throw Error("bad_key", "cannot read " + path + ": " + zmq_strerror(errno));
  std::string text(1 << 16, '\0');
  text.resize(std::fread(text.data(), 1, text.size(), file.get()));
  const std::string label = kind + "-key";
  for (std::size_t at = 0; at < text.size(); at = text.find('\n', at)) {
    at = std::min(text.find_first_not_of(" \t\n", at), text.size());
    if (text.compare(at, label.size(), label) != 0) continue;
    at = std::min(text.find_first_not_of(" \t", text.find('=', at) + 1), text.size());
    if (text[at] == '"' || text[at] == '\'') at++;
    std::string key = text.substr(at, text.find_first_of(" \t\r\n\"'", at) - at);
    std::array<std::uint8_t, 32> decoded{};
    if (key.size() == 40 && key.find('\0') == std::string::npos &&
        zmq_z85_decode(decoded.data(), key.c_str()) != nullptr) {
      return key;
    }
    break;
  }
  throw Error("bad_key", path + " holds no valid " + kind + " key: see `shift-edge keygen`");
}

// Socket options and their values. There are none without CURVE.
inline std::vector<std::pair<int, std::string>> read_keys(const Options &options) {
  const std::string &own = options.secret_key_file;
  if (own.empty() != options.service_key_file.empty()) {
    throw Error("bad_key", "CURVE needs both secret_key_file and service_key_file");
  }
  if (own.empty()) return {};
  const std::string secret = read_key(own, "secret"), shared = read_key(own, "public");
  std::array<char, 41> derived{};
  if (zmq_curve_public(derived.data(), secret.c_str()) != 0) {
    throw Error("bad_key", "this libzmq was built without CURVE");
  }
  if (shared != derived.data()) {
    throw Error("bad_key", own + " is damaged: its two keys do not belong together");
  }
  return {{ZMQ_CURVE_SECRETKEY, secret},
          {ZMQ_CURVE_PUBLICKEY, shared},
          {ZMQ_CURVE_SERVERKEY, read_key(options.service_key_file, "public")}};
}

// ---- Sockets ----

using Socket = std::unique_ptr<void, int (*)(void *)>;
inline constexpr int turn_ms = 50; // the longest that a wait goes without looking around

inline double checked_timeout(double seconds) {
  if (seconds >= 0 && seconds <= 86400) return seconds;
  throw Error("bad_input", "a time-out must be from 0 to 86400 seconds");
}

inline bool is_ready(const Socket &socket, short events, int wait_ms = 0) {
  zmq_pollitem_t item{socket.get(), 0, events, 0};
  int count = zmq_poll(&item, 1, wait_ms);
  while (count < 0 && zmq_errno() == EINTR) count = zmq_poll(&item, 1, 0);
  return count > 0;
}

// The parts of a waiting message, or none.
inline std::vector<std::vector<char>> take_message(const Socket &socket) {
  std::vector<std::vector<char>> parts;
  zmq_msg_t part;
  zmq_msg_init(&part);
  const std::unique_ptr<zmq_msg_t, int (*)(zmq_msg_t *)> closer(&part, zmq_msg_close);
  for (bool more = true; more;) {
    if (zmq_msg_recv(&part, socket.get(), ZMQ_DONTWAIT) < 0) {
      if (zmq_errno() == EINTR) continue;
      return {};
    }
    const char *data = static_cast<const char *>(zmq_msg_data(&part));
    parts.emplace_back(data, data + zmq_msg_size(&part));
    more = zmq_msg_more(&part) != 0;
  }
  return parts;
}

struct Reply {
  Body body;
  double asked_s; // just before the request left, so the reply is no older than this
};

// Sends one request at a time, and waits for its reply. For one thread, except `cancel`.
class Connection {
public:
  explicit Connection(const Options &options)
      : timeout_s_(checked_timeout(options.timeout_s)), keys_(read_keys(options)),
        is_default_(options.address.empty()),
        address_(is_default_ ? find_address() : parse_address(options.address)) {}

  double timeout_s() const { return timeout_s_; }
  const Address &address() const { return address_; }
  bool is_up() const { return requests_ && is_ready(requests_, ZMQ_POLLOUT); }
  bool is_cancelled() const { return cancelled_; }
  void cancel() { cancelled_ = true; }

  Error timeout(const std::string &what) const {
    return {"timeout", "the service at " + address_.text + " " + what};
  }

  Socket open(int type, const std::string &endpoint) const {
    Socket socket(zmq_socket(context_.get(), type), zmq_close);
    bool good = socket != nullptr;
    const auto set = [&](int option, auto value) {
      good = good && zmq_setsockopt(socket.get(), option, &value, sizeof value) == 0;
    };
    set(ZMQ_LINGER, 0);
    set(ZMQ_IPV6, endpoint.find('[') != std::string::npos ? 1 : 0);
    set(ZMQ_RECONNECT_IVL, turn_ms);
    set(ZMQ_RCVHWM, 2);
    set(ZMQ_MAXMSGSIZE, std::int64_t{32} << 20);
    // Keepalives detect a machine that lost power without closing the connection.
    set(ZMQ_TCP_KEEPALIVE, 1);
    set(ZMQ_TCP_KEEPALIVE_IDLE, 2);
    set(ZMQ_TCP_KEEPALIVE_INTVL, 2);
    // Send only while connected, so that nothing is queued for a service that starts later.
    if (type == ZMQ_DEALER) set(ZMQ_IMMEDIATE, 1);
    if (type == ZMQ_SUB) good = good && zmq_setsockopt(socket.get(), ZMQ_SUBSCRIBE, "", 0) == 0;
    for (const auto &[option, key] : keys_) {
      good = good && zmq_setsockopt(socket.get(), option, key.c_str(), key.size() + 1) == 0;
    }
    if (good && zmq_connect(socket.get(), endpoint.c_str()) == 0) return socket;
    throw Error("bad_address", "cannot connect to " + endpoint + ": " + zmq_strerror(zmq_errno()));
  }

  Reply ask(Request &request) {
    const double deadline_s = now_s() + timeout_s_;
    // A socket is used again only after its own reply came, so no late reply is taken for the next.
    Socket socket = std::move(requests_);
    if (!socket) {
      if (is_default_) address_ = find_address(); // a service may have started meanwhile
      socket = open(ZMQ_DEALER, address_.requests);
    }
    const double asked_s = send(socket, request.integer("id", ++last_id_).bytes(), deadline_s);
    Body body(await_reply(socket, request.op(), deadline_s));
    const bool is_ours = body.has("id") && body.integer("id") == last_id_;
    if (is_ours) requests_ = std::move(socket);
    if (!body.flag("ok")) throw Error(body.text("error"), body.text("message"));
    if (!is_ours) throw bad_reply("it answers another request");
    return {std::move(body), asked_s};
  }

private:
  static int end_context(void *context) {
    while (zmq_ctx_term(context) != 0 && zmq_errno() == EINTR) continue;
    return 0;
  }

  // 0 when it is time to give up.
  int next_wait_ms(double deadline_s) const {
    const double left_ms = cancelled_ ? 0 : std::ceil((deadline_s - now_s()) * 1000);
    return static_cast<int>(std::clamp<double>(left_ms, 0, turn_ms));
  }

  double send(const Socket &socket, const std::string &bytes, double deadline_s) const {
    while (true) {
      const double asked_s = now_s();
      if (zmq_send(socket.get(), bytes.data(), bytes.size(), ZMQ_DONTWAIT) >= 0) return asked_s;
      const int wait_ms = next_wait_ms(deadline_s);
      if (wait_ms == 0) throw timeout("cannot be reached: " + likely_cause());
      is_ready(socket, ZMQ_POLLOUT, wait_ms);
    }
  }

  std::vector<char> await_reply(const Socket &socket, const char *op, double deadline_s) const {
    while (true) {
      const int wait_ms = next_wait_ms(deadline_s);
      is_ready(socket, ZMQ_POLLIN, wait_ms);
      if (auto parts = take_message(socket); !parts.empty()) return std::move(parts.back());
      if (wait_ms == 0) throw timeout(std::string("did not answer ") + op + " in time");
      if (!is_ready(socket, ZMQ_POLLIN | ZMQ_POLLOUT)) {
        throw timeout("went away before it answered, or dropped this client");
      }
    }
  }

  std::string likely_cause() const {
    const bool is_ipc = address_.text[0] == 'i';
    if (is_ipc && access(&address_.requests[6], W_OK) != 0 && errno == EACCES) {
      return "this user may not use its sockets, and must join the service's group";
    }
    const std::string question = "is `shift-edge serve` running there?";
    if (!keys_.empty()) return question + " If so, check its key, and that it lists this client's";
    return question + (is_ipc ? "" : " If it uses CURVE, this client needs keys");
  }

  double timeout_s_;
  std::vector<std::pair<int, std::string>> keys_;
  bool is_default_;
  Address address_;
  std::int64_t last_id_ = 0;
  std::atomic<bool> cancelled_{false};
  std::unique_ptr<void, int (*)(void *)> context_{zmq_ctx_new(), end_context};
  Socket requests_{nullptr, zmq_close};
};

} // namespace detail

// ---- Requests ----

// Calls from several threads take turns. Give a thread that must not wait a Client of its own.
class Client {
public:
  // It does not wait for the service. Throws if the address, the time-out or a key is invalid.
  explicit Client(const Options &options = {}) : connection_(options) {}

  // The distance and its gradient at up to 500,000 points.
  Answer query(const std::vector<Point> &points, Unknown unknown = Unknown::free) {
    const auto reply = ask(detail::Request("query").points(points, 500000).unknown(unknown));
    check_echo(reply.body, unknown);
    return reply.body.as_answer(points.size(), reply.asked_s);
  }

  // Whether a sphere can move along straight segments. With `escape`, a path that starts too near
  // to something is clear if its clearance grows until it reaches the radius, and stays there.
  PathResult check_path(const std::vector<Point> &waypoints, double radius,
                        Unknown unknown = Unknown::blocked, bool escape = false) {
    detail::Request request("check_path");
    request.points(waypoints, 100000).number("radius", radius).unknown(unknown);
    const auto reply = ask(request.flag("escape", escape));
    if (escape && !(reply.body.has("escape") && reply.body.flag("escape"))) {
      throw detail::old_service("escape");
    }
    return reply.body.as_path(reply.asked_s);
  }

  // The smallest grid that covers a box, of up to 4,194,304 cells.
  Grid grid(const Point &low, const Point &high, Unknown unknown = Unknown::free) {
    detail::Request request("grid");
    const auto reply = ask(request.point("low", low).point("high", high).unknown(unknown));
    check_echo(reply.body, unknown);
    return reply.body.as_grid(reply.asked_s);
  }

private:
  // An older service ignores the option, and answers as if unseen space were free.
  static void check_echo(const detail::Body &reply, Unknown asked) {
    if (asked == Unknown::blocked && !reply.is_blocked()) {
      throw detail::old_service("Unknown::blocked");
    }
  }

  detail::Reply ask(detail::Request &request) {
    const std::lock_guard<std::mutex> lock(mutex_);
    return connection_.ask(request);
  }

  std::mutex mutex_;
  detail::Connection connection_;
};

// ---- The field around the vehicle ----

// Keeps the newest `field` event, in a thread of its own. The setting service.field_unknown
// decides each grid's unknown().
//
// An event can wait for long in queues. So after each one the thread asks for the service's status,
// which says how old the event is by the service's own clock, and whether its epoch still holds.
class FieldSubscription {
public:
  explicit FieldSubscription(const Options &options = {})
      : connection_(options), reader_([this] { read_until_cancelled(); }) {}

  ~FieldSubscription() {
    connection_.cancel();
    reader_.join();
  }

  // The newest field, without waiting. Null if none has come, or if the service has since gone
  // away, fallen silent or begun another epoch. Check its age_s().
  std::shared_ptr<const Grid> latest() const {
    const std::lock_guard<std::mutex> lock(mutex_);
    return field_;
  }

  // The newest field that this call has not returned before. Never null: it waits, by default for
  // the time-out of the options, and then throws the reason why there is none.
  std::shared_ptr<const Grid> receive(std::optional<double> timeout_s = {}) {
    const std::chrono::duration<double> wait(
        detail::checked_timeout(timeout_s.value_or(connection_.timeout_s())));
    std::unique_lock<std::mutex> lock(mutex_);
    if (!changed_.wait_for(lock, wait, [this] { return is_unread_; })) {
      throw fault_.value_or(Error("timeout", "no field came in time. A service sends none until "
                                             "it knows the vehicle's position"));
    }
    is_unread_ = false;
    return field_;
  }

private:
  struct Status {
    double asked_s, uptime_s;
    double began_unix_s; // moves only when the service restarts, or its clock steps
    std::int64_t epoch;
  };
  struct Event {
    std::vector<char> field; // empty if only other topics came
    double arrived_s;
  };
  static constexpr double step_s = 0.02, min_silence_s = 3;

  void read_until_cancelled() {
    while (!connection_.is_cancelled()) {
      try {
        follow();
      } catch (const Error &error) {
        hold(nullptr, error);
      } catch (const std::exception &error) {
        hold(nullptr, Error("internal", error.what()));
      }
      std::this_thread::sleep_for(std::chrono::milliseconds(detail::turn_ms));
    }
  }

  // Returns when the service restarts or its clock steps. Nothing says on which side of that the
  // events on their way were stamped, so they go with the socket.
  void follow() {
    const Status first = ask_status();
    const detail::Socket events = connection_.open(ZMQ_SUB, connection_.address().events);
    Status last = first;
    while (std::optional<Event> event = await_event(events)) {
      const Status now = ask_status();
      if (now.uptime_s < last.uptime_s) return;
      if (std::abs(now.began_unix_s - first.began_unix_s) > step_s) return;
      // A smaller step must not make a field younger either: the latest beginning is the safe one.
      last = {now.asked_s, now.uptime_s, std::max(last.began_unix_s, now.began_unix_s), now.epoch};
      if (!event->field.empty() && !accept(std::move(*event), last)) return;
    }
  }

  Status ask_status() {
    detail::Request request("status");
    const auto [body, asked_s] = connection_.ask(request);
    if (!body.has("time_ns")) throw detail::old_service("time_ns, which dates a field");
    const double uptime_s = body.seconds("uptime_s"), unix_s = body.seconds("time_ns") * 1e-9;
    if (!std::isfinite(unix_s - uptime_s)) throw detail::bad_reply("its clock is not finite");
    const Status status{asked_s, uptime_s, unix_s - uptime_s, body.integer("epoch")};
    const std::lock_guard<std::mutex> lock(mutex_);
    if (field_ && field_->epoch != status.epoch) {
      field_ = nullptr;
      is_unread_ = false;
    }
    if (fault_ && fault_->code() == "timeout") fault_.reset();
    return status;
  }

  // Reads until the socket is empty. `status` comes every second, and at once in a new epoch.
  std::optional<Event> await_event(const detail::Socket &events) const {
    const double deadline_s = detail::now_s() + std::max(min_silence_s, connection_.timeout_s());
    while (!detail::is_ready(events, ZMQ_POLLIN, detail::turn_ms)) {
      if (connection_.is_cancelled()) return {};
      if (!connection_.is_up()) throw connection_.timeout("went away");
      if (detail::now_s() > deadline_s) throw connection_.timeout("has fallen silent");
    }
    // Events may come faster than they are read, and a new epoch must still be noticed.
    const double enough_s = detail::now_s() + detail::turn_ms * 1e-3;
    Event event{};
    do {
      auto parts = detail::take_message(events);
      if (parts.empty()) break;
      if (std::string_view(parts[0].data(), parts[0].size()) != "field") continue;
      event = {std::move(parts.back()), detail::now_s()};
    } while (detail::now_s() < enough_s);
    if (connection_.is_cancelled()) return {};
    return event;
  }

  // False if the event was sent after a status that came later: the clock stepped there and back.
  bool accept(Event event, const Status &status) {
    const detail::Body body(std::move(event.field));
    auto field = std::make_shared<Grid>(body.as_grid(event.arrived_s));
    if (std::isfinite(field->captured_s_)) {
      const double captured_uptime_s = body.seconds("capture_ns") * 1e-9 - status.began_unix_s;
      const double age_s = status.uptime_s - captured_uptime_s;
      if (age_s < body.seconds("age_s") - step_s) return false;
      field->captured_s_ = std::min(field->captured_s_, status.asked_s - age_s);
    }
    if (field->epoch == status.epoch) hold(std::move(field), {});
    return true;
  }

  void hold(std::shared_ptr<const Grid> field, std::optional<Error> fault) {
    const std::lock_guard<std::mutex> lock(mutex_);
    field_ = std::move(field);
    fault_ = std::move(fault);
    is_unread_ = field_ != nullptr;
    changed_.notify_all();
  }

  detail::Connection connection_;
  mutable std::mutex mutex_; // for the next four
  std::condition_variable changed_;
  std::shared_ptr<const Grid> field_;
  std::optional<Error> fault_;
  bool is_unread_ = false;
  std::thread reader_; // last, because it uses the others from its start
};

} // namespace shift_edge

#endif
