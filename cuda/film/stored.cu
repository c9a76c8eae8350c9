// A picture whose rays are stored: for a camera that stays still, and for sources that only the usual samplers know.
// The reference implementations have the same names, in _film/stored.py and _film/shading.py.
#include "film/tiles.cuh"

// Consecutive tiles from `first_tile`, and the pixels in which their rays lie.
struct TileGroup {
  int first_tile;
  int layers;
  const int* jobs;    // of the whole picture, indexed (tile, layer)
  const i64* starts;  // indexed (tile of the group, layer, first ray or first entry)
  int* pixels;        // a ray on a radial line has four entries of these two, a job's length apart
  float* shares;

  AG_FN Job job(i64 index, int n) const {
    return reinterpret_cast<const Job*>(jobs)[(first_tile + index) * layers + n];
  }
  AG_FN i64 first_ray(i64 index, int n) const { return starts[2 * (index * layers + n)]; }
  AG_FN i64 first_entry(i64 index, int n) const { return starts[2 * (index * layers + n) + 1]; }
};

// Trace and store the rays of layer n, from `first_ray` up to `last_ray` of each job. A miss has NaN for r.
AG_KERNEL list_rays(AG_RANGE, Framing framing, TileGroup group, int n, int first_ray, int last_ray, double* alpha,
                    double* beta, double* r, double* phi, double* t, float* sign_r) {
  AG_EACH_BLOCK(index) {
    const Job job = group.job(index, n);
    if (job.rays <= first_ray) continue;
    const i64 first = group.first_ray(index, n);
    const i64 entry = group.first_entry(index, n);
    const auto store_ray = [&](const Lanes<Real>& at, Mask, const RayCell& cell) {
      const Real ray_alpha = framing.alpha(cell.x, cell.y);
      const Real ray_beta = framing.beta(cell.x, cell.y);
      const Crossing crossing = lit_crossing(framing, n, Photon(framing.observer, ray_alpha, ray_beta));
      at.store(alpha + first, ray_alpha);
      at.store(beta + first, ray_beta);
      at.store(r + first, select(crossing.missed, not_a_number(), crossing.r));
      at.store(phi + first, crossing.phi);
      at.store(t + first, crossing.t);
      at.store(sign_r + first, crossing.sign_r);
      if (!job.is_on_lines()) return;
      AG_UNROLL
      for (int k = 0; k < 4; ++k) {
        at.store(group.pixels + entry + i64(k) * job.rays, cell.pixel[k]);
        at.store(group.shares + entry + i64(k) * job.rays, cell.share[k]);
      }
    };
    for_each_ray(framing, Tile(framing, group.first_tile + index), n, job, first_ray, last_ray, store_ray);
  }
}

// Give each ray the weight zeta g^power, and make its event ready for a sampler. A miss weighs nothing, and is moved to
// `safe_radius`, where every source is defined.
AG_KERNEL weigh_rays(AG_RANGE, Shading shading, double safe_radius, const double* g, double* r, double* phi, double* t,
                     float* weight) {
  AG_EACH(Real, at) {
    const Mask hit = at.load(g) > 0.0;
    at.store(weight, select(hit, shading.zeta * ag::exp(shading.redshift_power * ag::log(at.load(g))), 0.0));
    at.store(r, select(hit, at.load(r), safe_radius));
    at.store(phi, select(hit, at.load(phi) + shading.azimuth, 0.0));
    at.store(t, select(hit, at.load(t) * shading.slow_light, 0.0));
  }
}

// Add the flux of each ray, times its `factor` if there are any, to the pixels that it lies in.
AG_KERNEL sum_rays(AG_RANGE, int width, int tile_side, TileGroup group, const float* flux, int with_factors,
                   const float* factor, float* picture) {
  AG_EACH_BLOCK(index)
    for (int n = 0; n < group.layers; ++n) {
      const Job job = group.job(index, n);
      const i64 first = group.first_ray(index, n);
      const i64 entry = group.first_entry(index, n);
      const auto value = [&](i64 ray) { return flux[first + ray] * (with_factors ? factor[first + ray] : 1.0f); };
      if (job.is_on_lines()) {
        AG_EACH_THREAD(ray, job.rays) {
          const float amount = value(ray);
          AG_UNROLL
          for (int k = 0; k < 4; ++k) {
            const i64 own_entry = entry + i64(k) * job.rays + ray;
            accumulate(picture + group.pixels[own_entry], group.shares[own_entry] * amount);
          }
        }
      } else if (job.rays) {
        const i64 tile = group.first_tile + index;
        const int tiles_in_row = (width + tile_side - 1) / tile_side;
        const int left = int(tile % tiles_in_row) * tile_side;
        const int columns = ag::min(tile_side, width - left);
        const int rows = job.rays / (columns * job.across * job.along);
        float* corner = picture + tile / tiles_in_row * tile_side * width + left;
        const float share = 1.0f / (job.across * job.along);
        if (job.rays == rows * columns && !with_factors) {  // one ray in each pixel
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

// Give a ray's share in each of three planes, `count` apart: by its layer n, or by its redshift if n is negative.
AG_KERNEL tint_rays(AG_RANGE, i64 count, int n, const double* g, float* factors) {
  AG_EACH(Real, at) {
    const Real hue = hue_of(n, select(at.load(g) > 0.0, at.load(g), 0.0));
    for (int plane = 0; plane < 3; ++plane) at.store(factors + plane * count, share_in_plane(plane, hue));
  }
}
