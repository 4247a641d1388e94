/* Two problems of everyday.py as an expert would write them, to show how far the compiled loops are from the limit.
   Each returns the value and writes the gradient. */
#include <stdlib.h>

double lennard_jones(long n, const double *points, double *gradient)
{
    double *x = malloc(3 * n * sizeof *x), *y = x + n, *z = y + n, energy = 0;
    for (long i = 0; i < 3 * n; i++) {
        x[i % 3 * n + i / 3] = points[i];
        gradient[i] = 0;
    }
#pragma omp parallel reduction(+ : energy)
    {
        double *gx = calloc(3 * n, sizeof *gx), *gy = gx + n, *gz = gy + n;
#pragma omp for schedule(dynamic, 16) nowait
        for (long i = 0; i < n; i++) {
            double fx = 0, fy = 0, fz = 0, own = 0, xi = x[i], yi = y[i], zi = z[i];
#pragma omp simd reduction(+ : fx, fy, fz, own)
            for (long j = i + 1; j < n; j++) {
                double dx = xi - x[j], dy = yi - y[j], dz = zi - z[j];
                double inverse2 = 1 / (dx * dx + dy * dy + dz * dz), inverse6 = inverse2 * inverse2 * inverse2;
                double slope = (24 - 48 * inverse6) * inverse6 * inverse2;
                own += (inverse6 - 1) * inverse6;
                fx += slope * dx, fy += slope * dy, fz += slope * dz;
                gx[j] -= slope * dx, gy[j] -= slope * dy, gz[j] -= slope * dz;
            }
            gx[i] += fx, gy[i] += fy, gz[i] += fz, energy += 4 * own;
        }
#pragma omp critical
        for (long i = 0; i < 3 * n; i++)
            gradient[i] += gx[i % 3 * n + i / 3];
        free(gx);
    }
    free(x);
    return energy;
}

static inline double site(double here, double ahead[3], double behind[3], double *slope)
{
    double kinetic = 0, neighbours = 0;
    for (int axis = 0; axis < 3; axis++) {
        kinetic += (ahead[axis] - here) * (ahead[axis] - here);
        neighbours += ahead[axis] + behind[axis];
    }
    *slope = (5.4 + 0.4 * here * here) * here - neighbours;
    return kinetic / 2 + (0.1 * here * here - 0.3) * here * here;
}

double phi_four(long n, const double *restrict phi, double *restrict gradient)
{
    double action = 0;
#pragma omp parallel for reduction(+ : action)
    for (long i = 0; i < n; i++)
        for (long j = 0; j < n; j++) {
            const double *row = phi + (i * n + j) * n;
            const double *up = phi + ((i + 1) % n * n + j) * n, *down = phi + ((i + n - 1) % n * n + j) * n;
            const double *right = phi + (i * n + (j + 1) % n) * n, *left = phi + (i * n + (j + n - 1) % n) * n;
            double *out = gradient + (i * n + j) * n;
#define SITE(k, next, last) \
    site(row[k], (double[]){up[k], right[k], row[next]}, (double[]){down[k], left[k], row[last]}, out + (k))
            double own = SITE(0, 1, n - 1) + SITE(n - 1, 0, n - 2);
            for (long k = 1; k < n - 1; k++)
                own += SITE(k, k + 1, k - 1);
            action += own;
        }
    return action;
}
