// Carves free space by ray casting: marks the voxels that the merged rays cross.
#ifndef SHIFT_CARVE_RAYS_H
#define SHIFT_CARVE_RAYS_H

#include "frontend/frame.h"
#include "tsdf/voxel_traversal.h"

// The marks reach the blocks at carve_end().
void carve_begin(frame *f);
bool carve_end(const frame *f, grid *g, int step);
void carve_ray(const frame *f, cursor *c, vec3 origin, vec3 end);

#endif
