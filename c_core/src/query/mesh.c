// Marching cubes between voxel centres, over the cubes whose lowest corner is in a block.
#include "map/map.h"

#define SPAN (SIDE + 1)
#define UNMEASURED INT16_MIN

typedef struct {
  block_key key;
  const anchor *anchor;
  double voxel_size;
  int16_t distances[SPAN][SPAN][SPAN];   // by z, y, x
  int16_t vertices[SPAN][SPAN][SPAN][3]; // by an edge's lower corner and axis; -1 until it has one
  size_t first_vertex;
} patch;

// False if no voxel is behind a surface.
static bool read_distances(const grid *g, patch *p) {
  const block *blocks[8];
  for (int i = 0; i < 8; i++) {
    blocks[i] = grid_find_block(g, key_plus(p->key, i & 1, (i >> 1) & 1, i >> 2));
  }
  bool any_behind = false;
  for (int z = 0; z < SPAN; z++) {
    for (int y = 0; y < SPAN; y++) {
      for (int x = 0; x < SPAN; x++) {
        const block *const b = blocks[(x >> 3) | ((y >> 3) << 1) | ((z >> 3) << 2)];
        const int number = voxel_number(x, y, z);
        // Space that was only seen through would close the band's open sides with false surfaces.
        const bool measured = b != NULL && b->voxels[number].weight > 0;
        p->distances[z][y][x] = (int16_t)(measured ? b->voxels[number].distance : UNMEASURED);
        any_behind |= measured && b->voxels[number].distance < 0;
      }
    }
  }
  return any_behind;
}

static uint32_t edge_vertex(patch *p, shift_mesh *mesh, int x, int y, int z, int edge) {
  const int axis = edge / 8;
  const int at[3] = {x + (edge & 1), y + ((edge >> 1) & 1), z + ((edge >> 2) & 1)};
  int16_t *const known = &p->vertices[at[2]][at[1]][at[0]][axis];
  if (*known < 0) {
    const double low = p->distances[at[2]][at[1]][at[0]];
    const double high = p->distances[at[2] + (axis == 2)][at[1] + (axis == 1)][at[0] + (axis == 0)];
    const int32_t corner[3] = {p->key.x * SIDE, p->key.y * SIDE, p->key.z * SIDE};
    double *const vertex = mesh->vertices + 3 * mesh->vertex_count;
    uint64_t id = (uint64_t)axis;
    for (int i = 0; i < 3; i++) {
      const int32_t voxel_index = corner[i] + at[i];
      const double along = i == axis ? low / (low - high) : 0;
      vertex[i] = voxel_index + 0.5 + along;
      // Ids repeat only millions of voxels apart, and then only for exactly that offset.
      const int bits = i == 2 ? 20 : 21;
      id = (id << bits) | ((uint32_t)voxel_index & ((1U << bits) - 1));
    }
    voxels_to_world(p->anchor, p->voxel_size, vertex);
    mesh->vertex_ids[mesh->vertex_count] = id;
    *known = (int16_t)(mesh->vertex_count++ - p->first_vertex);
  }
  return (uint32_t)(p->first_vertex + (size_t)*known);
}

static void mesh_cube(const shift_map *map, patch *p, shift_mesh *mesh, int x, int y, int z) {
  int behind = 0;
  for (int corner = 0; corner < 8; corner++) {
    const int distance = p->distances[z + (corner >> 2)][y + ((corner >> 1) & 1)][x + (corner & 1)];
    if (distance == UNMEASURED) return;
    behind |= (distance < 0) << corner;
  }
  const cube_case *const c = &map->cubes[behind];
  for (int i = 0; i < 3 * c->triangles; i++) {
    mesh->triangles[3 * mesh->triangle_count + (size_t)i] =
        edge_vertex(p, mesh, x, y, z, c->edges[i]);
  }
  mesh->triangle_count += c->triangles;
}

size_t shift_mesh_blocks(const shift_map *map, const int32_t *keys, size_t count,
                         shift_mesh *mesh) {
  patch p = {.anchor = &map->anchor, .voxel_size = map->settings.voxel_size};
  for (size_t i = 0; i < count; i++) {
    if (mesh->vertex_count + SHIFT_BLOCK_MAX_VERTICES > mesh->vertex_capacity ||
        mesh->triangle_count + SHIFT_BLOCK_MAX_TRIANGLES > mesh->triangle_capacity) {
      return i;
    }
    p.key = key_at(keys, i);
    if (grid_find_block(&map->grid, p.key) == NULL || !read_distances(&map->grid, &p)) continue;
    p.first_vertex = mesh->vertex_count;
    memset(p.vertices, 0xFF, sizeof p.vertices);
    for (int n = 0; n < VOXELS; n++) mesh_cube(map, &p, mesh, n & 7, (n >> 3) & 7, n >> 6);
  }
  return count;
}
