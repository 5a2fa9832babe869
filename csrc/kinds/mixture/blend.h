#ifndef KA_BLEND_H
#define KA_BLEND_H

#include "linalg/matrix.h"
#include "private.h"

void blend_components(const ka_blend *b);

#endif
