// The table of marching cubes, and the meshes of maps.
#include "query/marching_cubes.h"

#include "snapshot.h"
#include "suites.h"

// Corners along each axis: two cubes side by side, with free corners all around them.
#define SPAN 5
#define VERTICES (3 * SPAN * SPAN * SPAN)

static int corner_offset(int corner) {
  return (corner & 1) + SPAN * ((corner >> 1) & 1) + SPAN * SPAN * (corner >> 2);
}

static point vertex_position(int vertex) {
  const int axis = vertex % 3, x = vertex / 3 % SPAN, y = vertex / 3 / SPAN % SPAN;
  const int z = vertex / 3 / SPAN / SPAN;
  return (point){x + 0.5 * (axis == 0), y + 0.5 * (axis == 1), z + 0.5 * (axis == 2)};
}

static int case_at(const bool *solid, int cube) {
  if (cube % SPAN == SPAN - 1 || cube / SPAN % SPAN == SPAN - 1) return 0;
  int number = 0;
  for (int corner = 0; corner < 8; corner++)
    number |= solid[cube + corner_offset(corner)] << corner;
  return number;
}

// Closed, and wound one way: each side of a triangle is used once in each direction. Outward: the
// volume within is positive.
static void check_surface(const cube_case *cases, const bool *solid) {
  static bool used[VERTICES][VERTICES];
  int sides[SPAN * SPAN * SPAN * CUBE_MAX_TRIANGLES * 3][2], count = 0;
  double volume = 0;
  for (int cube = 0; cube < SPAN * SPAN * (SPAN - 1); cube++) {
    const cube_case *const c = &cases[case_at(solid, cube)];
    CHECK(c->triangles <= CUBE_MAX_TRIANGLES &&
          (c->triangles > 0) == (case_at(solid, cube) % 255 > 0));
    for (int first = 0; first < 3 * c->triangles; first += 3) {
      int v[3];
      for (int i = 0; i < 3; i++) {
        const int axis = c->edges[first + i] / 8, corner = c->edges[first + i] % 8;
        const int low = cube + corner_offset(corner);
        CHECK(axis < 3 && !(corner & (1 << axis)));
        CHECK(solid[low] != solid[low + corner_offset(1 << axis)]);
        v[i] = 3 * low + axis;
      }
      for (int i = 0; i < 3; i++, count++) {
        const int from = v[i], to = v[(i + 1) % 3];
        CHECK(from != to && !used[from][to]);
        used[from][to] = true;
        sides[count][0] = from;
        sides[count][1] = to;
      }
      volume += dot(vertex_position(v[0]), cross(vertex_position(v[1]), vertex_position(v[2]))) / 6;
    }
  }
  for (int i = 0; i < count; i++) CHECK(used[sides[i][1]][sides[i][0]]);
  for (int i = 0; i < count; i++) used[sides[i][0]][sides[i][1]] = false;
  CHECK(volume > 0.1);
}

static void every_case_gives_a_closed_outward_surface_beside_any_other(void) {
  cube_case cases[CUBE_CASES];
  cubes_build(cases);
  for (int number = 1; number < CUBE_CASES; number++) {
    for (int beside = 0; beside < 3 * 16; beside++) {
      describe("case %d, neighbour %d", number, beside);
      bool solid[SPAN * SPAN * SPAN] = {false};
      const int cube = corner_offset(7), direction = 1 << (beside / 16);
      for (int corner = 0, far = 0; corner < 8; corner++) {
        solid[cube + corner_offset(corner)] = (number >> corner) & 1;
        if (corner & direction)
          solid[cube + corner_offset(corner) + corner_offset(direction)] = (beside >> far++) & 1;
      }
      check_surface(cases, solid);
    }
  }
}

static point mesh_vertex(const shift_mesh *mesh, size_t number) {
  CHECK(number < mesh->vertex_count);
  const double *const v = mesh->vertices + 3 * number;
  return (point){v[0], v[1], v[2]};
}

static shift_mesh empty_mesh(size_t blocks) {
  const size_t vertices = blocks * SHIFT_BLOCK_MAX_VERTICES,
               triangles = blocks * SHIFT_BLOCK_MAX_TRIANGLES;
  return (shift_mesh){take(vertices, 3 * sizeof(double)),
                      take(vertices, sizeof(uint64_t)),
                      take(triangles, 3 * sizeof(uint32_t)),
                      vertices,
                      triangles,
                      0,
                      0};
}

static void a_wall_s_mesh_lies_on_it_faces_the_sensor_and_shares_vertices(void) {
  const scene world = scene_of(wall_at(2.02));
  for (int which = FLIGHT; which <= PAPER; which++) {
    rig r = make_rig(SHIFT_CAMERA, (preset)which);
    r.settings.cell_size = 3; // a tile is no wider than a voxel
    start(&r);
    look(&r, &world, ORIGIN, 0);
    int32_t keys[3 * 200];
    const size_t count = shift_list_blocks(r.map, keys, 200);
    CHECK_WITHIN(count, 4, 200);
    shift_mesh mesh = empty_mesh(3), small = empty_mesh(1);
    CHECK_EQUAL(shift_mesh_blocks(r.map, keys, count, &mesh), count);
    CHECK(shift_mesh_blocks(r.map, keys, count, &small) < count);
    CHECK(mesh.triangle_count > 0);
    double facing = 0, area = 0;
    for (const uint32_t *t = mesh.triangles; t < mesh.triangles + 3 * mesh.triangle_count; t += 3) {
      const point a = mesh_vertex(&mesh, t[0]);
      const point twice =
          cross(minus(mesh_vertex(&mesh, t[1]), a), minus(mesh_vertex(&mesh, t[2]), a));
      facing -= twice.x / 2;
      area += norm(twice) / 2;
    }
    CHECK_WITHIN(facing, 0.98 * area, area);
    CHECK_NEAR(area, 2.5 * 1.88, 0.7);
    for (size_t i = 0; i < mesh.vertex_count; i++) {
      // As published, a voxel beside a slanting ray counts as on it.
      CHECK_NEAR(mesh_vertex(&mesh, i).x, 2.02, which == FLIGHT ? 0.005 : 0.05);
      for (size_t j = 0; j < i; j++) {
        const bool same_place = norm(minus(mesh_vertex(&mesh, i), mesh_vertex(&mesh, j))) < 1e-9;
        CHECK(same_place == (mesh.vertex_ids[i] == mesh.vertex_ids[j]));
      }
    }
  }
}

void test_marching_cubes(void) {
  RUN(every_case_gives_a_closed_outward_surface_beside_any_other);
  RUN(a_wall_s_mesh_lies_on_it_faces_the_sensor_and_shares_vertices);
}
