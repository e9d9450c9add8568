// Asks a running service what a planner asks: a distance, a path, and the field around the vehicle.
//
//   make -C examples
//   examples/build/planner [ADDRESS]
//
// `python examples/send_frames.py` gives the service a wall at x = 3 to ask about.

#include <cstdio>
#include <shift_edge.hpp>

namespace {

constexpr double radius = 0.3, max_age_s = 0.5;

void plan(const shift_edge::Options &options) {
  using shift_edge::Unknown;
  const shift_edge::Point here{1.5, 0, 1}, goal{2.25, 0, 1};

  shift_edge::Client client(options);
  const auto answer = client.query({goal}, Unknown::blocked);
  std::printf("the goal has %.2f m of room\n", answer.samples[0].distance);

  const auto path = client.check_path({here, goal}, radius);
  const bool may_fly = path.clear && path.age_s() < max_age_s;
  std::printf("the path is %s: %s\n", path.clear ? "clear" : "blocked", may_fly ? "fly" : "hold");

  shift_edge::FieldSubscription fields(options);
  const auto field = fields.receive(); // in a control loop, latest() never waits
  if (field->epoch == path.epoch) {
    const auto sample = field->query(goal); // local, with no request
    std::printf("the field says %.2f m, and is %.2f s old\n", sample.distance, field->age_s());
  }
}

} // namespace

int main(int argc, char **argv) {
  try {
    plan({argc > 1 ? argv[1] : ""});
    return 0;
  } catch (const std::exception &error) {
    (void)std::fprintf(stderr, "%s\n", error.what());
    return 1;
  }
}
