/* Prints the least mean seconds of a step, over replays of one recorded loop: ours or, with -DPEER,
 * daqp_mpc.py's. The file holds doubles: sizes, the peer's matrices, then readings and setpoints.
 * With -DSINGLE the applied inputs follow those: rounding would else take an unstable loop away. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

static FILE *file;

static double *take(int count) {
  double *values = calloc((size_t)count + 1, sizeof(double));
  if (fread(values, sizeof(double), (size_t)count, file) != (size_t)count) exit(1);
  return values;
}

#ifdef PEER
#include "api.h"
#include "utils.h"

#define GIVEN (2 * p)
static int m, p, n, rows, estimated, width, height;
static double *matrix, *z, *out, plan[1000], forces[2000];
static DAQPProblem qp;
static DAQPWorkspace work;

static void set_up(void) {
  const double *sizes = take(7);
  m = (int)sizes[0], p = (int)sizes[1], n = (int)sizes[2], rows = (int)sizes[3];
  estimated = (int)sizes[4], width = (int)sizes[5], height = (int)sizes[6];
  matrix = take(height * width), z = calloc((size_t)width, sizeof(double));
  out = calloc((size_t)height, sizeof(double));
  qp.n = qp.ms = n, qp.m = n + rows, qp.f = out + estimated;
  qp.H = take(n * n), qp.A = take(rows * n), qp.bupper = take(qp.m), qp.blower = take(qp.m);
  const double *sense = take(qp.m);
  qp.sense = calloc((size_t)qp.m, sizeof(int));
  for (int i = 0; i < qp.m; i++) qp.sense[i] = (int)sense[i];
  if (setup_daqp(&qp, &work, NULL) < 0) exit(2);
  work.settings->rho_soft = 1e-4;
  if (rows) qp.bupper = qp.f + n, qp.blower = qp.bupper + qp.m;
}

static void start(void) {
  memset(z, 0, sizeof(double) * (size_t)width);
  z[width - 1] = 1;
}

static int step(const double *given) {
  DAQPResult result = {.x = plan, .lam = forces};
  memcpy(z + estimated + m, given, sizeof(double) * 2 * (size_t)p);
  memset(out, 0, sizeof(double) * (size_t)height);
  for (int j = 0; j < width; j++)
    for (int i = 0; i < height; i++) out[i] += matrix[j * height + i] * z[j];
  memcpy(z, out, sizeof(double) * (size_t)estimated);
  daqp_update_ldp(DAQP_UPDATE_v | DAQP_UPDATE_d, &work, &qp);
  daqp_solve(&result, &work);
  if (result.exitflag > 0) memcpy(z + estimated, plan, sizeof(double) * (size_t)m);
  else daqp_update_ldp(DAQP_UPDATE_sense, &work, &qp);
  return result.exitflag <= 0;
}
#else
#include "ddoco.h"

enum { p = DDOCO_MEASURED };
static ddoco_state state;
static void set_up(void) {}

#ifdef SINGLE
#define GIVEN (2 * p + DDOCO_INPUTS)
static float u[DDOCO_INPUTS];

static int step(const double *given) {
  float row[GIVEN];
  for (int i = 0; i < GIVEN; i++) row[i] = (float)given[i];
  return ddoco_step_applied(&state, row, row + p, row + 2 * p, u);
}
#else
#define GIVEN (2 * p)
static double u[DDOCO_INPUTS];

static int step(const double *given) { return ddoco_step(&state, given, given + p, u); }
#endif

static void start(void) { ddoco_init(&state, u); }
#endif

int main(int argc, char **argv) {
  if (argc != 2 || !(file = fopen(argv[1], "rb"))) return 1;
  set_up();
  const int steps = (int)*take(1);
  const double *given = take(GIVEN * steps);
  double least = 1;
  for (double spent = 0; spent < 0.3;) {
    struct timespec from, to;
    int failures = 0;
    start();
    clock_gettime(CLOCK_MONOTONIC, &from);
    for (int t = 0; t < steps; t++) failures += step(given + GIVEN * t);
    clock_gettime(CLOCK_MONOTONIC, &to);
    const double seconds = (double)(to.tv_sec - from.tv_sec) + 1e-9 * (double)(to.tv_nsec - from.tv_nsec);
    if (failures > steps / 100) return 3;
    spent += seconds;
    if (seconds / steps < least) least = seconds / steps;
  }
  printf("%g\n", least);
  return 0;
}
