// A picture in one kernel: each ray is traced, shaded and summed into its pixels, and never stored.
#include "fluid/flows.cuh"
#include "sources/sources.cuh"
#include "film/tiles.cuh"

// One of the terms whose sum is the source, as _film/fused.py lays it out.
struct Term {
  double kind, on_grid, scale, number[7];
};
enum { kConstant, kJohnson, kSpot };
enum { kPlain, kByLayer, kByRedshift };

AG_FN Real term_at(const Term& term, const double* tracks, Real r, Real phi, Real now) {
  const double* p = term.number;
  if (term.kind == kJohnson) return johnson(r, p[0], p[1], p[2], p[3], p[4]);
  if (term.kind == kSpot) return Spot{p[1], p[2], p[3], int(p[4]), p[5], tracks + i64(p[6])}.at(r, phi, now - p[0]);
  return 1.0;
}

// With a `tint`, the picture has three planes. `taps` is 0 if no term is on the grid, whose frames are all in `frames`.
AG_KERNEL render_tiles(AG_RANGE, double spin, double sine, double cosine, double side, double pixel, double roll_cosine,
                       double roll_sine, double origin_x, double origin_y, double near, double far, int width,
                       int height, int tile_side, double isco, double xi, double beta_r, double beta_phi, double c1,
                       double c2, double c3, double power, double zeta, int slow_light, double azimuth, double time,
                       int term_count, const double* terms, const double* tracks, int taps, int nt, int nx, int ny,
                       double margin, double dt, double x0, double dx, double y0, double dy, const float* frames,
                       int base, float fraction, int lognormal, float gain, float bias, int tint, int layers,
                       const int* jobs, int first_ray, int last_ray, float* picture) {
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
  const Flow flow{spin, isco, xi, beta_r, beta_phi, c1, c2, c3};
  const Grid grid{nt, nx, ny, margin, dt, x0, dx, y0, dy};
  const Ring ring{frames, nt, nx, ny, base, -nt - 1, nt + 2, fraction, lognormal, gain, bias};
  AG_EACH_BLOCK(index)
    for (int n = 0; n < layers; ++n) {
      const Job job = reinterpret_cast<const Job*>(jobs)[index * layers + n];
      if (job.rays <= first_ray) continue;
      each_ray(f, Tile(f, index), n, job, first_ray, last_ray, [&](const Lanes<Real>&, Mask real, const Cell& cell) {
        if (job.on_spokes() && !any(cell.share[0] + cell.share[1] + cell.share[2] + cell.share[3] > 0.0)) return;
        const Photon ray(f.observer, f.alpha(cell.x, cell.y), f.beta(cell.x, cell.y));
        const Crossing met = lit_crossing(f, n, ray);
        if (!any(!met.missed)) return;
        const Real r = select(met.missed, 10.0, met.r), g = redshift_of(spin, ray, r, met.sign_r, flow.at(r));
        const Mask lit = real && !met.missed && g > 0.0;
        const Real phi = select(lit, met.phi + azimuth, 0.0), t = select(lit, met.t * slow_light, 0.0);
        Real plain = 0.0, gridded = 0.0;
        for (int k = 0; k < term_count; ++k) {
          const Term& term = reinterpret_cast<const Term*>(terms)[k];
          const Real value = term_at(term, tracks, r, phi, time + t);
          plain += (term.on_grid ? 0 : term.scale) * value, gridded += (term.on_grid ? term.scale : 0) * value;
        }
        if (taps) {
          const GridPlace place = grid.place_of(r, phi, t, lit);
          const Float cell_t = narrowed(place.t), cell_x = narrowed(place.x), cell_y = narrowed(place.y);
          plain += gridded * widened(taps == 2 ? sample<2>(ring, cell_t, cell_x, cell_y)
                                               : sample<4>(ring, cell_t, cell_x, cell_y));
        }
        const Real flux = select(lit, (n ? zeta : 1) * ag::exp(power * ag::log(g)) * plain, 0.0);
        const Real hue = hue_of(tint == kByRedshift ? -1 : tint == kByLayer ? n : 0, select(lit, g, 0.0));
        for (int plane = 0; plane < (tint ? 3 : 1); ++plane) {
          const Real part = flux * part_in(plane, hue);
          if (!any(part > 0.0)) continue;
          AG_UNROLL
          for (int k = 0; k < 4; ++k)
            if (!k || job.on_spokes())
              accumulate_at(picture + i64(plane) * width * height, cell.pixel[k], part * cell.share[k]);
        }
      });
    }
}
