// Turns a block's surface points into the sites that the ESDF is measured to.
#ifndef SHIFT_SITES_H
#define SHIFT_SITES_H

#include "map/grid.h"

// Updates a block's sites from its surface points, and lists the added and the removed ones. A site
// stays while its point is within `tolerance`. Both lengths are in voxels.
void publish_sites(const grid *g, entry *e, float tolerance, float truncation);
// Forgets the lists of changes, once the ESDF has applied them.
void retire_changes(entry *e);
// Recomputes the bounding box of a block's sites.
void bound_sites(entry *e, const block *b);

#endif
