/* An independent solver for error_coverage.py: rho_t + (rho (1 - a rho) (1 - c) (1 - b c))_x = 0 on the ring (0, 1).
 *
 * The kernel is constant on each of PIECES equal parts of [-width, width], so c is a few differences of the
 * primitive of rho. A width of 0 gives the local law. MC slopes, Godunov's flux and Heun's method. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define PIECES 8

typedef struct {
    int n;
    double a, b, width, peak; /* peak: where the flux is largest */
    const double *masses;     /* of the pieces; they sum to 1 */
    double *slope, *primitive, *c, *flux;
} Ring;

static inline double lesser(double x, double y) { return x < y ? x : y; }
static inline double greater(double x, double y) { return x > y ? x : y; }
static inline double own(double a, double u) { return u * (1 - a * u); }
static inline double speed(double b, double c) { return (1 - c) * (1 - b * c); }

/* out = u - lambda (flux differences). u has room for n cells on each side. */
static void euler(const Ring *r, double *u, double *restrict out, double lambda) {
    const int n = r->n, pad = (int)(r->width * n) + 3;
    const double a = r->a, b = r->b, peak = r->peak;
    double *restrict s = r->slope + n, *restrict m = r->primitive + n, *restrict c = r->c, *restrict f = r->flux;
    for (int i = 0; i <= pad; i++) u[-1 - i] = u[n - 1 - i], u[n + i] = u[i];
    for (int i = -pad; i < n + pad; i++) {
        double back = u[i] - u[i - 1], ahead = u[i + 1] - u[i];
        double most = greater(2 * lesser(back, ahead), 0), least = lesser(2 * greater(back, ahead), 0);
        s[i] = greater(least, lesser(most, (back + ahead) / 2));
    }
    if (r->width == 0) {
        for (int i = 0; i <= n; i++) {
            double left = lesser(u[i - 1] + s[i - 1] / 2, peak), right = greater(u[i] - s[i] / 2, peak);
            f[i] = lesser(own(a, left) * speed(b, left), own(a, right) * speed(b, right));
        }
    } else {
        double sum = 0, piece = 2 * r->width * n / PIECES; /* in cells */
        for (int i = -pad; i < n + pad; i++) m[i] = sum, sum += u[i];
        memset(c, 0, (n + 1) * sizeof *c);
        for (int k = 0; k <= PIECES; k++) {
            double jump = ((k < PIECES ? r->masses[k] : 0) - (k ? r->masses[k - 1] : 0)) / piece;
            double at = (PIECES / 2 - k) * piece, part = at - floor(at), bend = part * (part - 1) / 2;
            int j = (int)floor(at);
            if (jump != 0)
                for (int i = 0; i <= n; i++) c[i] += jump * (m[i + j] + part * u[i + j] + bend * s[i + j]);
        }
        for (int i = 0; i <= n; i++) {
            double left = u[i - 1] + s[i - 1] / 2, right = u[i] - s[i] / 2, v = speed(b, c[i]);
            double up = v >= 0 ? left : right, down = v >= 0 ? right : left;
            f[i] = v * lesser(own(a, lesser(up, peak)), down > peak ? own(a, down) : 1e300);
        }
    }
    for (int i = 0; i < n; i++) out[i] = u[i] - lambda * (f[i + 1] - f[i]);
}

/* Takes rho[n] through `steps` steps of lambda / n. */
void march(double *rho, int n, int steps, double lambda, double a, double b, double width, double peak,
           const double *masses) {
    double *work = calloc(18 * (size_t)n, sizeof *work), *u = work + n, *half = work + 4 * n, *next = work + 6 * n;
    Ring ring = {n, a, b, width, peak, masses, work + 7 * n, work + 10 * n, work + 13 * n, work + 15 * n};
    memcpy(u, rho, n * sizeof *u);
    while (steps--) {
        euler(&ring, u, half, lambda);
        euler(&ring, half, next, lambda);
        for (int i = 0; i < n; i++) u[i] = (u[i] + next[i]) / 2;
    }
    memcpy(rho, u, n * sizeof *u);
    free(work);
}
