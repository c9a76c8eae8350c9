/* Calls kerrz on each ray, with no Python in the loop. */
#include <stddef.h>
#include "kerrz.h"

void trace_all(double spin, double inclination, long count, const double* alpha, const double* beta, double* r) {
  const krz_KerrMetric metric = krz_KerrMetric_init(1, spin);
  const krz_FourVector observer = {0, 1e7, inclination, 0};
  for (long i = 0; i < count; ++i) {
    const krz_InitialConditions ray = krz_fromImpactParameters(metric, observer, alpha[i], beta[i]);
    r[i] = krz_traceToAngle(metric, ray, 1.5707963267948966).x_final.r;
  }
}
