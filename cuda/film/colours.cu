// From intensities to the bytes of a finished frame, and the ink that is drawn over them.
// Pictures run from the bottom row up, and frames from the top down.
#include "backend/lanes.cuh"

// `table` has a row of (red, green, blue, level) for each step of an intensity's own bits, from 2^-48 of the peak.
constexpr int kOctaves = 48, kStepBits = 6, kRestBits = 23 - kStepBits;
enum Layout { kYuv8, kYuv10, kRgb8, kRgb16, kIndexed };

#ifdef AG_NATIVE
constexpr int kRun = 64;  // squares of four pixels that one thread packs at a time
#else
constexpr int kRun = 1;
#endif

struct Colour {
  float part[4];
};

struct Scene {
  int width, height, planes, inked;
  float scale;
  const float *picture, *table, *tints;
  const byte* ink;  // (row, column, shadow or light)

  // `Plain` says that the pixel lies within the picture, which has one plane, and that it has no ink.
  template <bool Plain> AG_FN Colour at(int column, int row_from_top) const {
    if (!Plain && (column >= width || row_from_top >= height)) return {};  // where an odd side is padded
    const i64 pixel = i64(height - 1 - row_from_top) * width + column, plane = i64(width) * height;
    const float value =
        Plain || planes == 1 ? picture[pixel] : picture[pixel] + picture[pixel + plane] + picture[pixel + 2 * plane];
    const int place = ag::max(bits_of(ag::min(ag::max(value * scale, 0.0f), 1.0f)) - ((127 - kOctaves) << 23), 0);
    const float *row = table + 4 * (place >> kRestBits),
                rest = (place & ((1 << kRestBits) - 1)) * (1.0f / (1 << kRestBits));
    Colour colour;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) colour.part[k] = row[k] + rest * (row[k + 4] - row[k]);
    if (!Plain && planes > 1) {
      const float share = colour.part[3] / ag::max(value, 1e-37f);
      AG_UNROLL
      for (int k = 0; k < 3; ++k)
        colour.part[k] = share * (tints[k] * picture[pixel] + tints[3 + k] * picture[pixel + plane] +
                                  tints[6 + k] * picture[pixel + 2 * plane]);
    }
    if (!Plain && inked && ink[2 * pixel]) {
      const float light = ink[2 * pixel + 1] * (1.0f / 255), kept = (1 - ink[2 * pixel] * (0.75f / 255)) * (1 - light);
      AG_UNROLL
      for (int k = 0; k < 3; ++k) colour.part[k] = kept * colour.part[k] + light;
    }
    return colour;
  }
};

// From 0 to 1, and even over any few pixels (Roberts 2018). It is the same in every frame, so it does not shimmer.
AG_FN float dither(int column, int row) {
  return int((unsigned(column) * 3242174889u + unsigned(row) * 2447445414u) >> 16) * (0.98f / 65536) + 0.01f;
}

template <bool Wide> AG_FN void put(byte* frame, i64 index, float code) {
  if (Wide)
    reinterpret_cast<unsigned short*>(frame)[index] = (unsigned short)(int(code));
  else
    frame[index] = byte(int(code));
}

// BT.709 in its limited range, with one colour for each four pixels.
template <bool Wide, class Read> AG_FN void pack_four(int k, int pair, int columns, int rows, byte* frame, Read read) {
  constexpr float kUnit = Wide ? 4 : 1;
  float blue = 0, red = 0;
  AG_UNROLL
  for (int corner = 0; corner < 4; ++corner) {
    const int column = 2 * k + corner % 2, row = 2 * pair + corner / 2;
    const Colour c = read(corner / 2, corner % 2);
    const float luma = 0.2126f * c.part[0] + 0.7152f * c.part[1] + 0.0722f * c.part[2];
    put<Wide>(frame + (Wide + 1) * 2 * i64(row) * columns, 2 * i64(k) + corner % 2,
              kUnit * (16 + 219 * luma) + dither(column, row));
    blue += c.part[2] - luma, red += c.part[0] - luma;
  }
  const i64 first = (4 * i64(rows) + pair) * columns + k;
  put<Wide>(frame, first, kUnit * (128 + 56 / 1.8556f * blue) + dither(k, pair));
  put<Wide>(frame, first + i64(rows) * columns, kUnit * (128 + 56 / 1.5748f * red) + dither(pair, k));
}

// Nearly all of a frame is plain, and much of it is dark. On the CPU, a run of either kind becomes a vector loop.
template <bool Wide> AG_FN void pack_yuv(const Scene& scene, int pair, byte* frame) {
  const int columns = (scene.width + 1) / 2, rows = (scene.height + 1) / 2;
  const Colour dark{{scene.table[0], scene.table[1], scene.table[2]}};
  AG_EACH_THREAD(run, (columns + kRun - 1) / kRun) {
    const int first = run * kRun, stop = ag::min(first + kRun, columns);
    int odd = scene.planes > 1 || 2 * (first + kRun) > scene.width || 2 * pair + 2 > scene.height, lit = 0;
    for (int row = 0; row < 2 && !odd; ++row) {
      const i64 start = i64(scene.height - 1 - 2 * pair - row) * scene.width + 2 * first;
      for (int k = 0; k < 2 * kRun; ++k) lit |= scene.picture[start + k] > 0;
      if (scene.inked)
        for (int k = 0; k < 4 * kRun; ++k) odd |= scene.ink[2 * start + k];
    }
    if (odd) {
      for (int k = first; k < stop; ++k)
        pack_four<Wide>(k, pair, columns, rows, frame,
                        [&](int y, int x) { return scene.at<false>(2 * k + x, 2 * pair + y); });
    } else if (!lit) {
      AG_APART
      for (int k = 0; k < kRun; ++k)
        pack_four<Wide>(first + k, pair, columns, rows, frame, [&](int, int) { return dark; });
    } else {
      Colour colours[2][2][kRun];
      for (int row = 0; row < 2; ++row)
        for (int k = 0; k < 2 * kRun; ++k) colours[row][k % 2][k / 2] = scene.at<true>(2 * first + k, 2 * pair + row);
      AG_APART
      for (int k = 0; k < kRun; ++k)
        pack_four<Wide>(first + k, pair, columns, rows, frame, [&](int y, int x) { return colours[y][x][k]; });
    }
  }
}

// An item is two rows of the frame.
AG_KERNEL colour_frame(AG_RANGE, int layout, int width, int height, int planes, float scale, const float* picture,
                       const float* table, const float* tints, int inked, const byte* ink, byte* frame) {
  const Scene scene{width, height, planes, inked, scale, picture, table, tints, ink};
  AG_EACH_BLOCK(pair) {
    if (layout == kYuv8) pack_yuv<false>(scene, int(pair), frame);
    if (layout == kYuv10) pack_yuv<true>(scene, int(pair), frame);
    if (layout < kRgb8) continue;
    for (int row = 2 * int(pair); row < ag::min(2 * int(pair) + 2, height); ++row)
      AG_EACH_THREAD(column, width) {
        const Colour c = scene.at<false>(column, row);
        const i64 pixel = i64(row) * width + column;
        if (layout == kIndexed) put<false>(frame, pixel, 255 * c.part[3] + dither(column, row));
        for (int k = 0; k < 3 && layout == kRgb8; ++k)
          put<false>(frame, 3 * pixel + k, 255 * c.part[k] + dither(column, row));
        for (int k = 0; k < 3 && layout == kRgb16; ++k) {  // high byte first, as in a PNG
          const int code = ag::min(int(65535 * c.part[k] + 0.5f), 65535);
          frame[6 * pixel + 2 * k] = byte(code >> 8), frame[6 * pixel + 2 * k + 1] = byte(code & 255);
        }
      }
  }
}

AG_FN void darken_and_light(byte* ink, int width, int height, int column, int row, int shadow, int light) {
  if (column < 0 || column >= width || row < 0 || row >= height || !shadow) return;
  byte* at = ink + 2 * (i64(row) * width + column);
  at[0] = byte(ag::max(int(at[0]), shadow)), at[1] = byte(ag::max(int(at[1]), light));
}

// `sprite` is (row, column, shadow or light). Its middle column is repeated `more` times, which makes a bar of any
// length.
AG_KERNEL stamp(AG_RANGE, int width, int height, int left, int bottom, int columns, int more, const byte* sprite,
                byte* ink) {
  AG_EACH_BLOCK(row)
    AG_EACH_THREAD(k, columns + more) {
      const byte* from = sprite + 2 * (row * columns + (k <= columns / 2 ? k : ag::max(k - more, columns / 2)));
      darken_and_light(ink, width, height, left + k, bottom + int(row), from[0], from[1]);
    }
}

// Lines from (x0, y0) to (x1, y1), `half` as thick as the first and with a shadow as far as the second. Two that touch
// must go in different launches.
AG_KERNEL draw_lines(AG_RANGE, int width, int height, double half, double halo, const double* lines, byte* ink) {
  AG_EACH_BLOCK(line) {
    const double *end = lines + 4 * line, dx = end[2] - end[0], dy = end[3] - end[1], length2 = dx * dx + dy * dy;
    const int left = int(clamp(ag::min(end[0], end[2]) - halo - 1, 0.0, double(width))),
              bottom = int(clamp(ag::min(end[1], end[3]) - halo - 1, 0.0, double(height)));
    const int columns = int(clamp(ag::max(end[0], end[2]) + halo + 2, 0.0, double(width))) - left;
    const int rows = int(clamp(ag::max(end[1], end[3]) + halo + 2, 0.0, double(height))) - bottom;
    AG_EACH_THREAD(k, length2 > 0 ? rows * columns : 0) {
      const double x = left + k % columns + 0.5 - end[0], y = bottom + k / columns + 0.5 - end[1];
      const double along = clamp((x * dx + y * dy) / length2, 0.0, 1.0),
                   away = ag::sqrt(square(x - along * dx) + square(y - along * dy));
      const int shadow = int(255 * clamp(halo + 0.5 - away, 0.0, 1.0) + 0.5),
                light = int(255 * clamp(half + 0.5 - away, 0.0, 1.0) + 0.5);
      darken_and_light(ink, width, height, left + k % columns, bottom + k / columns, shadow, light);
    }
  }
}

// A tick along the polarization in each cell of a coarse picture of Q and U, as long as the root of its strength.
AG_KERNEL place_ticks(AG_RANGE, int columns, int rows, double left, double bottom, double cell, double scale,
                      double roll_cosine, double roll_sine, const float* stokes, double* lines) {
  AG_EACH_ITEM(i) {
    const double q = stokes[i] * scale, u = stokes[i + i64(columns) * rows] * scale, strength = ag::sqrt(q * q + u * u);
    const double shrink = strength < 0.01 ? 0 : 0.35 * cell / ag::sqrt(ag::max(strength, 1.0));
    const double beta = shrink * ag::sqrt(ag::max(0.5 * (strength + q), 0.0)),
                 alpha = (u < 0 ? shrink : -shrink) * ag::sqrt(ag::max(0.5 * (strength - q), 0.0));
    const double x = left + cell * (i % columns + 0.5), y = bottom + cell * (i / columns + 0.5);
    const double dx = roll_cosine * alpha - roll_sine * beta, dy = roll_sine * alpha + roll_cosine * beta;
    lines[4 * i] = x - dx, lines[4 * i + 1] = y - dy, lines[4 * i + 2] = x + dx, lines[4 * i + 3] = y + dy;
  }
}
