#ifndef KA_CHAIN_H
#define KA_CHAIN_H

#include "linalg/matrix.h"
#include "private.h"

idx chain_pass(const ka_chain *chain, ka_chain_pass pass, idx steps, double *rows, double *each);

#endif
