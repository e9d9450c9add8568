// Lets pytest use the C++ client: each line of input is a call, and each line of output its result,
// as JSON. A list of points is a count and then the coordinates.

#include <iostream>
#include <shift_edge.hpp>
#include <sstream>

namespace {

using shift_edge::Point;
using shift_edge::Unknown;

std::string json(double number) {
  if (std::isnan(number)) return "NaN";
  if (std::isinf(number)) return number > 0 ? "Infinity" : "-Infinity";
  std::ostringstream text;
  text.precision(17);
  text << number;
  return text.str();
}

template <class Number> std::string json(const std::array<Number, 3> &numbers) {
  std::string text;
  for (const Number number : numbers) text += "," + json(static_cast<double>(number));
  return "[" + text.substr(1) + "]";
}

std::string json(const std::vector<shift_edge::Sample> &samples) {
  std::string text = R"("samples":[)";
  for (const auto &[distance, gradient, known] : samples) {
    if (text.back() != '[') text += ',';
    text += "[" + json(distance) + "," + json(gradient) + (known ? ",true]" : ",false]");
  }
  return text + "]";
}

std::string json(const shift_edge::Served &served) {
  return R"("age_s":)" + json(served.age_s()) + R"(,"epoch":)" + std::to_string(served.epoch);
}

std::string json(const shift_edge::Error &error) {
  std::string message = error.what();
  std::replace(message.begin(), message.end(), '"', '\'');
  return R"("error":")" + std::string(error.code()) + R"(","message":")" + message + '"';
}

std::string word() {
  std::string text;
  std::cin >> text;
  return text == "-" ? "" : text;
}

double number() { return std::strtod(word().c_str(), nullptr); }
Point point() { return {number(), number(), number()}; }
Unknown unknown() { return word() == "blocked" ? Unknown::blocked : Unknown::free; }

std::vector<Point> points() {
  std::vector<Point> rows(static_cast<std::size_t>(number()));
  std::generate(rows.begin(), rows.end(), point);
  return rows;
}

class Driver {
public:
  std::string call(const std::string &name) {
    if (name == "query") return query();
    if (name == "check_path") return check_path();
    if (name == "grid") return grid();
    if (name == "receive") return keep(fields_->receive(number()));
    if (name == "latest") return keep(fields_->latest());
    if (name == "sample") return sample();
    if (name == "age") return json(served_);
    if (name == "crowd") return crowd();
    if (name == "huge") return json(client_->query(std::vector<Point>(1500000)));
    if (name == "connect") {
      options_ = {word(), number(), word(), word()};
      client_ = std::make_unique<shift_edge::Client>(options_);
    } else if (name == "subscribe") {
      fields_ = std::make_unique<shift_edge::FieldSubscription>(options_);
    } else {
      throw std::invalid_argument("no call is named " + name);
    }
    return "";
  }

private:
  std::string query() {
    const auto rows = points();
    const auto answer = client_->query(rows, unknown());
    return json(served_ = answer) + "," + json(answer.samples);
  }

  std::string check_path() {
    const auto rows = points();
    const double radius = number();
    const Unknown unseen = unknown();
    const auto path = client_->check_path(rows, radius, unseen, word() == "True");
    return json(served_ = path) + R"(,"clear":)" + (path ? "true" : "false") +
           R"(,"min_distance":)" + json(path.min_distance) + R"(,"first_blocked":)" +
           (path.first_blocked ? json(*path.first_blocked) : "null");
  }

  std::string grid() {
    const Point low = point(), high = point();
    return keep(std::make_shared<shift_edge::Grid>(client_->grid(low, high, unknown())));
  }

  std::string keep(const std::shared_ptr<const shift_edge::Grid> &grid) {
    if (!grid) return "";
    grid_ = grid;
    return json(served_ = *grid) + R"(,"origin":)" + json(grid->origin()) + R"(,"shape":)" +
           json(grid->shape()) + R"(,"voxel_size":)" + json(grid->voxel_size()) + R"(,"blocked":)" +
           (grid->unknown() == Unknown::blocked ? "true" : "false");
  }

  std::string sample() const {
    std::vector<shift_edge::Sample> samples;
    for (const Point &row : points()) samples.push_back(grid_->query(row));
    return json(samples);
  }

  // Each point is asked for by a thread of its own.
  std::string crowd() const {
    const auto rows = points();
    std::vector<shift_edge::Sample> samples(rows.size());
    std::vector<std::thread> threads(rows.size());
    for (std::size_t i = 0; i < rows.size(); i++) {
      threads[i] = std::thread([&, i] { samples[i] = client_->query({rows[i]}).samples[0]; });
    }
    for (std::thread &thread : threads) thread.join();
    return json(samples);
  }

  shift_edge::Options options_;
  std::unique_ptr<shift_edge::Client> client_;
  std::unique_ptr<shift_edge::FieldSubscription> fields_;
  std::shared_ptr<const shift_edge::Grid> grid_;
  shift_edge::Served served_;
};

} // namespace

int main() try {
  Driver driver;
  for (std::string name = word(); !name.empty(); name = word()) {
    std::string result;
    try {
      result = driver.call(name);
    } catch (const shift_edge::Error &error) {
      result = json(error);
    }
    std::cout << "{" << result << "}\n" << std::flush;
  }
} catch (const std::exception &error) {
  std::cerr << error.what() << '\n';
  return 1;
}
