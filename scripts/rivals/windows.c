/* The projection law under automatic settings: one input, one tracked output (the first), a step reference,
 * and windows of increments. STATES, OUTPUTS, WINDOW and LANES are fixed when it is compiled.
 * Each critic is an upper triangle, its regressor is never formed, and features are kept scaled. */
#include <math.h>
#include <string.h>

typedef double real __attribute__((vector_size(8 * LANES)));
#define HISTORY (1 + WINDOW * OUTPUTS)
#define FEATURES (HISTORY + WINDOW)
#define EACH(i, from, to) _Pragma("GCC unroll 32") for (int i = from; i < to; i++)
#define INLINE static inline __attribute__((always_inline))

typedef struct { real theta[(FEATURES + 1) * (FEATURES + 2) / 2], actor[FEATURES], last[FEATURES + 1]; } loop;

/* `cost` is the diagonal of the cost, of which the first `weighed` entries and the last are not zero. */
INLINE real learn_and_act(loop *l, const int f, const real *F, const double *cost, const int weighed, double sigma,
                          double alpha) {
    real d[FEATURES + 1], s[FEATURES + 1], zero = {0}, action = zero, FF = zero;
    real dd = zero, ss = zero, ds = zero, diagonal = zero, residual = -cost[f] * l->last[f] * l->last[f];
    EACH(i, 0, weighed) residual -= cost[i] * l->last[i] * l->last[i];
    EACH(i, 0, f) action += l->actor[i] * F[i], FF += F[i] * F[i];
    EACH(i, 0, f + 1) {
        real now = i < f ? F[i] : action;
        d[i] = l->last[i] - now, s[i] = 0.5 * (l->last[i] + now);
        real both = d[i] * s[i];
        dd += d[i] * d[i], ss += s[i] * s[i], ds += both, diagonal += both * both;
    }
    real *row = l->theta;
    EACH(i, 0, f + 1) {
        real on_d = 2 * row[0] * s[i], on_s = zero;
        EACH(j, i + 1, f + 1) on_d += row[j - i] * s[j], on_s += row[j - i] * d[j];
        residual += on_d * d[i] + on_s * s[i];
        row += f + 1 - i;
    }
    real gain = sigma * residual / (alpha + dd * ss + ds * ds + 2 * diagonal), greedy = zero;
    row = l->theta;
    EACH(i, 0, f + 1) {
        real gain_d = gain * d[i], gain_s = gain * s[i];
        row[0] -= 2 * gain_d * s[i];
        EACH(j, i + 1, f + 1) row[j - i] = row[j - i] - gain_d * s[j] - gain_s * d[j];
        if (i < f) greedy += row[f - i] * F[i];
        row += f + 1 - i;
    }
    gain = sigma * (action + greedy / (2 * row[-1])) / (alpha + FF);
    EACH(i, 0, f) l->actor[i] -= gain * F[i], l->last[i] = F[i];
    return l->last[f] = action - gain * FF;
}

/* A window loop learns with its level moved by the change alone, and then acts on the measured level. */
INLINE real window_loop(loop *l, real level, const real *change, const double *scale, const double *cost, double sigma,
                        double alpha, int first) {
    real F[FEATURES];
    EACH(i, 1, HISTORY - OUTPUTS) F[i] = l->last[i + OUTPUTS];
    EACH(i, 0, OUTPUTS) F[HISTORY - OUTPUTS + i] = change[i] * (1 / scale[1 + i]);
    EACH(i, HISTORY, FEATURES) F[i] = l->last[i + 1];
    F[0] = first ? level * (1 / scale[0]) : l->last[0] + F[HISTORY - OUTPUTS];
    return scale[FEATURES] * learn_and_act(l, FEATURES, F, cost, 1, sigma, alpha);
}

/* plants and model: the sampled [A B]. The others have a row for each loop, padded to the size of the largest. */
void study(int runs, int steps, int threads, const double *plants, const double *model, const double *C,
           const double *starts, const double *scales, const double *costs, const double *rates, double *rmse) {
    enum { N = STATES, Z = FEATURES + 1, START = Z * (Z + 1) / 2 + FEATURES };
#pragma omp parallel for schedule(dynamic, 1) num_threads(threads)
    for (int first = 0; first < runs; first += LANES) {
        real plant[N * (N + 1)], x[N] = {0}, state[N] = {0}, last_y[OUTPUTS] = {0}, last_miss[OUTPUTS] = {0};
        real zero = {0}, u_observer = zero, u_following = zero, sum = zero;
        loop loops[3];
        memset(loops, 0, sizeof loops);
        for (int i = 0; i < N * (N + 1); i++)
            for (int lane = 0; lane < LANES; lane++) plant[i][lane] = plants[N * (N + 1) * (first + lane) + i];
        for (int l = 0; l < 3; l++)
            for (int i = 0; i < START; i++) ((real *)&loops[l])[i] += starts[START * l + i];
        for (int k = 0; k < steps; k++) {
            const double sigma = k ? rates[0] : 0, alpha = rates[1];
            real observed[OUTPUTS], followed[OUTPUTS], F[N], next[N], next_state[N];
            EACH(i, 0, OUTPUTS) {
                real y = zero, estimate = zero;
                EACH(j, 0, N) y += C[N * i + j] * x[j], estimate += C[N * i + j] * state[j];
                followed[i] = last_y[i] - y, observed[i] = y - estimate - last_miss[i];
                last_y[i] = y, last_miss[i] = y - estimate;
            }
            real error = 1 - last_y[0];
            EACH(i, 0, N) F[i] = state[i] * (1 / scales[Z + i]);
            u_observer += window_loop(&loops[0], last_miss[0], observed, scales, costs, sigma, alpha, !k);
            u_following += window_loop(&loops[2], error, followed, scales + 2 * Z, costs + 2 * Z, sigma, alpha, !k);
            real u = scales[Z + N] * learn_and_act(&loops[1], N, F, costs + Z, N, sigma, alpha) + u_following;
            loops[1].last[N] = (u + u_observer) * (1 / scales[Z + N]);
            EACH(i, 0, N) {
                next[i] = plant[(N + 1) * i + N] * u, next_state[i] = model[(N + 1) * i + N] * (u + u_observer);
                EACH(j, 0, N) next[i] += plant[(N + 1) * i + j] * x[j], next_state[i] += model[(N + 1) * i + j] * state[j];
            }
            EACH(i, 0, N) x[i] = next[i], state[i] = next_state[i];
            sum += error * error;
        }
        for (int lane = 0; lane < LANES; lane++) rmse[first + lane] = sqrt(sum[lane] / steps);
    }
}
