#ifndef KA_ARMA_SEARCH_H
#define KA_ARMA_SEARCH_H

#include "private.h"

ka_status fit_arimas(const ka_arima_job *job, int64_t begin, int64_t end);

#endif
