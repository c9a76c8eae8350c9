// A picture's rays, kept: for a view that stays still, and for sources that only the usual samplers know.
#include "film/tiles.cuh"

// For the tiles from `first_tile`, in layer n. `starts` is (tile, layer, first ray or first entry). A ray on a spoke
// has four entries of `pixels` and `shares`, a job's length apart. A miss has NaN for r.
AG_KERNEL list_rays(AG_RANGE, double spin, double sine, double cosine, double side, double pixel, double roll_cosine,
                    double roll_sine, double origin_x, double origin_y, double near, double far, int width, int height,
                    int tile_side, int first_ray, int last_ray, int first_tile, int layers, int n, const int* jobs,
                    const i64* starts, double* alpha, double* beta, double* r, double* phi, double* t, float* sign_r,
                    int* pixels, float* shares) {
  const Framing f{{spin, sine, cosine, side},
                  pixel,
                  roll_cosine,
                  roll_sine,
                  origin_x,
                  origin_y,
                  near,
                  far,
                  width,
                  height,
                  tile_side};
  AG_EACH_BLOCK(index) {
    const Job job = reinterpret_cast<const Job*>(jobs)[(first_tile + index) * layers + n];
    if (job.rays <= first_ray) continue;
    const i64 first = starts[2 * (index * layers + n)], entry = starts[2 * (index * layers + n) + 1];
    each_ray(f, Tile(f, first_tile + index), n, job, first_ray, last_ray,
             [&](const Lanes<Real>& at, Mask, const Cell& cell) {
               const Real a = f.alpha(cell.x, cell.y), b = f.beta(cell.x, cell.y);
               const Crossing met = lit_crossing(f, n, Photon(f.observer, a, b));
               at.store(alpha + first, a), at.store(beta + first, b),
                   at.store(r + first, select(met.missed, not_a_number(), met.r));
               at.store(phi + first, met.phi), at.store(t + first, met.t), at.store(sign_r + first, met.sign_r);
               AG_UNROLL
               for (int k = 0; k < 4; ++k)
                 if (job.on_spokes())
                   at.store(pixels + entry + i64(k) * job.rays, cell.pixel[k]),
                       at.store(shares + entry + i64(k) * job.rays, cell.share[k]);
             });
  }
}

// zeta g^power. A miss is moved to the radius `somewhere`, where every source is defined, and weighs nothing.
AG_KERNEL weigh_rays(AG_RANGE, double power, double zeta, double azimuth, int slow_light, double somewhere,
                     const double* g, double* r, double* phi, double* t, float* weight) {
  AG_EACH(Real, at) {
    const Mask hit = at.load(g) > 0.0;
    at.store(weight, select(hit, zeta * ag::exp(power * ag::log(at.load(g))), 0.0));
    at.store(r, select(hit, at.load(r), somewhere));
    at.store(phi, select(hit, at.load(phi) + azimuth, 0.0));
    at.store(t, select(hit, at.load(t) * slow_light, 0.0));
  }
}

// Adds the flux of each ray, times its `factor` if there are any, to the pixels that it lies in.
AG_KERNEL sum_rays(AG_RANGE, int width, int tile_side, int first_tile, int layers, const int* jobs, const i64* starts,
                   const int* pixels, const float* shares, const float* flux, int with_factors, const float* factor,
                   float* picture) {
  AG_EACH_BLOCK(index)
    for (int n = 0; n < layers; ++n) {
      const Job job = reinterpret_cast<const Job*>(jobs)[(first_tile + index) * layers + n];
      const i64 first = starts[2 * (index * layers + n)], entry = starts[2 * (index * layers + n) + 1];
      const auto value = [&](i64 ray) { return flux[first + ray] * (with_factors ? factor[first + ray] : 1.0f); };
      if (job.on_spokes()) {
        AG_EACH_THREAD(ray, job.rays) {
          const float amount = value(ray);
          AG_UNROLL
          for (int k = 0; k < 4; ++k)
            accumulate(picture + pixels[entry + i64(k) * job.rays + ray],
                       shares[entry + i64(k) * job.rays + ray] * amount);
        }
      } else if (job.rays) {
        const int in_a_row = (width + tile_side - 1) / tile_side,
                  left = int((first_tile + index) % in_a_row) * tile_side;
        const int columns = ag::min(tile_side, width - left), rows = job.rays / (columns * job.across * job.along);
        float* corner = picture + (first_tile + index) / in_a_row * tile_side * width + left;
        const float share = 1.0f / (job.across * job.along);
        if (job.rays == rows * columns && !with_factors) {
          AG_EACH_CELL(row, column, rows, columns)
            accumulate(corner + i64(row) * width + column, flux[first + row * columns + column]);
          continue;
        }
        AG_EACH_CELL(row, column, rows, columns) {
          float sum = 0;
          for (int j = 0; j < job.along; ++j)
            for (int i = 0; i < job.across; ++i)
              sum += value((i64(row * job.along + j) * columns + column) * job.across + i);
          accumulate(corner + i64(row) * width + column, share * sum);
        }
      }
    }
}

// A ray's part in each of three planes, `count` apart: by its layer n, or by its redshift if n is negative.
AG_KERNEL tint_rays(AG_RANGE, i64 count, int n, const double* g, float* factors) {
  AG_EACH(Real, at) {
    const Real hue = hue_of(n, select(at.load(g) > 0.0, at.load(g), 0.0));
    for (int plane = 0; plane < 3; ++plane) at.store(factors + plane * count, part_in(plane, hue));
  }
}
