/* The mean of exp(-x.x) over the 20-cube with Threefry-2x32-20: the speed to compare with. */
#include <math.h>
#include <stdint.h>

enum { PAIRS = 10, BLOCK = 512 };

#define ROUND(r) a += b; b = (b << r | b >> (32 - r)) ^ a;
#define ODD ROUND(13) ROUND(15) ROUND(26) ROUND(6)
#define EVEN ROUND(17) ROUND(29) ROUND(16) ROUND(24)

static inline float unit(uint32_t bits) { return ((int32_t)(bits >> 9) + 0.5f) / 8388608; }

double mean(int n, double *error) {
  const uint32_t k0 = 1, k1 = 2, k2 = k0 ^ k1 ^ 0x1BD11BDA;
  double total = 0, square = 0;
#pragma omp parallel for reduction(+ : total, square)
  for (int first = 0; first < n; first += BLOCK) {
    float norm[BLOCK] = {0}, sum = 0, squares = 0;
    for (int pair = 0; pair < PAIRS; pair++)
      for (int i = 0; i < BLOCK; i++) {
        uint32_t a = first + i + k0, b = pair + k1;
        ODD a += k1; b += k2 + 1;
        EVEN a += k2; b += k0 + 2;
        ODD a += k0; b += k1 + 3;
        EVEN a += k1; b += k2 + 4;
        ODD a += k2; b += k0 + 5;
        norm[i] += unit(a) * unit(a) + unit(b) * unit(b);
      }
    for (int i = 0; i < BLOCK; i++) {
      float w = expf(-norm[i]);
      sum += w, squares += w * w;
    }
    total += sum, square += squares;
  }
  *error = sqrt((square / n - total / n * total / n) / n);
  return total / n;
}
