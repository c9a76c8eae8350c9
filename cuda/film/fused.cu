// A picture in one kernel: each ray is traced, shaded and summed into its pixels, and never stored.
// _film/fused.py launches it, and `StoredRays` in _film/stored.py is its reference implementation.
#include "fluid/flows.cuh"
#include "sources/sources.cuh"
#include "film/tiles.cuh"

enum { kConstant, kJohnson, kSpot };     // the kinds of term
enum { kPlain, kByLayer, kByRedshift };  // the kinds of tint

// One of the terms whose sum is the source, as `_term_table` in _film/fused.py lays it out.
struct SourceTerm {
  double kind;
  double on_grid;  // whether the grid's value multiplies it
  double scale;
  double parameters[7];
};

// The source at one time.
struct FusedSource {
  double time;
  int term_count;
  const double* terms;        // rows of `SourceTerm`
  const double* spot_tracks;  // end to end
};

// The one grid that terms may share, with all its frames in the buffer.
struct FusedGrid {
  int taps;  // 0 if no term is on a grid
  GridGeometry geometry;
  FrameBuffer buffer;
  GridResponse response;
};

// A term's intensity, without its scale and its grid.
AG_FN Real term_at(const SourceTerm& term, const double* spot_tracks, Real r, Real phi, Real t) {
  const double* p = term.parameters;
  if (term.kind == kJohnson) return johnson(r, p[0], p[1], p[2], p[3], p[4]);
  if (term.kind == kSpot) {
    const SpotParameters spot{p[1], p[2], p[3], int(p[4]), p[5], spot_tracks + i64(p[6])};
    return spot.intensity(r, phi, t - p[0]);
  }
  return 1.0;
}

// The emitted intensity, at the time t after that of the frame.
AG_FN Real source_at(const FusedSource& source, const FusedGrid& grid, Real r, Real phi, Real t, Mask lit) {
  Real intensity = 0.0;
  Real envelope = 0.0;  // of the grid's values
  for (int k = 0; k < source.term_count; ++k) {
    const SourceTerm& term = reinterpret_cast<const SourceTerm*>(source.terms)[k];
    const Real value = term_at(term, source.spot_tracks, r, phi, source.time + t);
    intensity += (term.on_grid ? 0 : term.scale) * value;
    envelope += (term.on_grid ? term.scale : 0) * value;
  }
  if (grid.taps) {
    const GridPosition position = grid.geometry.position_of(r, phi, t, lit);
    const Float cell_t = narrowed(position.t);
    const Float cell_x = narrowed(position.x);
    const Float cell_y = narrowed(position.y);
    intensity +=
        envelope * widened(grid.taps == 2 ? sample_grid<2>(grid.buffer, grid.response, cell_t, cell_x, cell_y)
                                          : sample_grid<4>(grid.buffer, grid.response, cell_t, cell_x, cell_y));
  }
  return intensity;
}

// Add to each pixel the mean of I = sum over n of zeta_n g^power I_source(r, phi, t), from the rays of every job from
// `first_ray` up to `last_ray`. Cardenas-Avendano, Lupsasca & Zhu (2023), Sec. III A. An item is a tile. With a `tint`,
// the picture has three planes.
AG_KERNEL render_tiles(AG_RANGE, Framing framing, Flow flow, Shading shading, FusedSource source, FusedGrid grid,
                       int tint, int layers, const int* jobs, int first_ray, int last_ray, float* picture) {
  AG_EACH_BLOCK(index)
    for (int n = 0; n < layers; ++n) {
      const Job job = reinterpret_cast<const Job*>(jobs)[index * layers + n];
      if (job.rays <= first_ray) continue;
      const auto render_ray = [&](const Lanes<Real>&, Mask is_real, const RayCell& cell) {
        if (job.is_on_lines() && !any(cell.share[0] + cell.share[1] + cell.share[2] + cell.share[3] > 0.0)) return;
        const Photon ray(framing.observer, framing.alpha(cell.x, cell.y), framing.beta(cell.x, cell.y));
        const Crossing crossing = lit_crossing(framing, n, ray);
        if (!any(!crossing.missed)) return;
        const Real r = select(crossing.missed, 10.0, crossing.r);
        const Real g = redshift_of(framing.observer.spin, ray, r, crossing.sign_r, flow.at(r));
        const Mask lit = is_real && !crossing.missed && g > 0.0;
        const Real phi = select(lit, crossing.phi + shading.azimuth, 0.0);
        const Real t = select(lit, crossing.t * shading.slow_light, 0.0);
        const Real emitted = source_at(source, grid, r, phi, t, lit);
        const Real observed =
            select(lit, (n ? shading.zeta : 1) * ag::exp(shading.redshift_power * ag::log(g)) * emitted, 0.0);
        const Real hue = hue_of(tint == kByRedshift ? -1 : tint == kByLayer ? n : 0, select(lit, g, 0.0));
        for (int plane = 0; plane < (tint ? 3 : 1); ++plane) {
          const Real in_plane = observed * share_in_plane(plane, hue);
          if (!any(in_plane > 0.0)) continue;
          float* pixels = picture + i64(plane) * framing.width * framing.height;
          AG_UNROLL
          for (int k = 0; k < 4; ++k)
            if (k == 0 || job.is_on_lines()) accumulate_at(pixels, cell.pixel[k], in_plane * cell.share[k]);
        }
      };
      for_each_ray(framing, Tile(framing, index), n, job, first_ray, last_ray, render_ray);
    }
}
