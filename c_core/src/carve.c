// Marks the voxels that a ray crosses. A bit is all that it writes: they are settled once a frame,
// however many rays crossed them.
#include "returns.h"

#define FIXED_BITS 16

static int32_t to_fixed(float a) { return roundi(a * (1 << FIXED_BITS)); }

static void mark_samples(cursor *shared, vec3 from, vec3 step, int count) {
  cursor c = *shared;
  int32_t x = to_fixed(from.x), y = to_fixed(from.y), z = to_fixed(from.z);
  const int32_t dx = to_fixed(step.x), dy = to_fixed(step.y), dz = to_fixed(step.z);
  for (; count > 0; count--, x += dx, y += dy, z += dz) {
    const int i = x >> FIXED_BITS, j = y >> FIXED_BITS, k = z >> FIXED_BITS;
    if (!cursor_seek(&c, i, j, k)) break; // the rest is farther still
    c.block->crossed.word[k & 7] |= (uint64_t)1 << ((i & 7) | ((j & 7) << 3));
  }
  *shared = c;
}

void carve_ray(const frame *f, cursor *c, vec3 end) {
  const vec3 ray = sub3(end, f->eye);
  const float steps = maxf(largest3(ray), 1e-6F);
  const vec3 step = scale3(ray, 1 / steps);
  // One sample a voxel skips corners. That is harmless while other rays pass close by, and once
  // the beams have spread the samples are doubled.
  const float spread = 0.5F * minf(fabsf(f->image.u_scale), fabsf(f->image.v_scale));
  const int coarse = (int)minf(steps, spread / maxf(length3(step), 1));
  mark_samples(c, f->eye, step, coarse);
  const int fine = (int)(2 * (steps - (float)coarse)) + 1;
  mark_samples(c, along3(f->eye, step, (float)coarse), scale3(step, 0.5F), fine);
}
