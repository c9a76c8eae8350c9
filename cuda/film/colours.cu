// From intensities to the bytes of a finished frame. _film/colours.py is the reference implementation.
// Pictures run from the bottom row up, and frames from the top down.
#include "backend/lanes.cuh"
// Included so that the overlays need no compilation of their own.
#include "film/rasterizer.cuh"

// The colour table is indexed by the bits of a float32 intensity: 2^kStepBits steps in each of kOctaves below the peak.
constexpr int kOctaves = 48;
constexpr int kStepBits = 6;
constexpr int kRestBits = 23 - kStepBits;
enum PixelFormat { kYuv8, kYuv10, kRgb8, kRgb16, kIndexed };

#ifdef AG_NATIVE
constexpr int kRun = 64;  // squares of four pixels that one thread packs at a time
#else
constexpr int kRun = 1;
#endif

// Red, green, blue, and the level from 0 to 1 in the colour map.
struct Colour {
  float part[4];
};

// A picture of intensities, with all that decides its colours.
struct ColouredPicture {
  int width;
  int height;
  int planes;
  int has_overlay;
  float scale;           // 1 / peak
  const float* picture;  // (plane, row, column)
  const float* table;    // a `Colour` for each step
  const float* tints;    // (plane, red or green or blue)
  const byte* overlay;   // (row, column, shadow or light)

  // `Plain` says that the pixel lies within the picture, which has one plane, and that no overlay covers it.
  template <bool Plain> AG_FN Colour at(int column, int row_from_top) const {
    if (!Plain && (column >= width || row_from_top >= height)) return {};  // where an odd side is padded
    const i64 pixel = i64(height - 1 - row_from_top) * width + column;
    const i64 plane = i64(width) * height;
    const float value =
        Plain || planes == 1 ? picture[pixel] : picture[pixel] + picture[pixel + plane] + picture[pixel + 2 * plane];
    const int place = ag::max(bits_of(ag::min(ag::max(value * scale, 0.0f), 1.0f)) - ((127 - kOctaves) << 23), 0);
    const float* row = table + 4 * (place >> kRestBits);
    const float fraction = (place & ((1 << kRestBits) - 1)) * (1.0f / (1 << kRestBits));
    Colour colour;
    AG_UNROLL
    for (int k = 0; k < 4; ++k) colour.part[k] = row[k] + fraction * (row[k + 4] - row[k]);
    if (!Plain && planes > 1) {
      const float share = colour.part[3] / ag::max(value, 1e-37f);
      AG_UNROLL
      for (int k = 0; k < 3; ++k)
        colour.part[k] = share * (tints[k] * picture[pixel] + tints[3 + k] * picture[pixel + plane] +
                                  tints[6 + k] * picture[pixel + 2 * plane]);
    }
    if (!Plain && has_overlay && overlay[2 * pixel]) {
      const float light = overlay[2 * pixel + 1] * (1.0f / 255);
      const float kept = (1 - overlay[2 * pixel] * (0.75f / 255)) * (1 - light);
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

// Round a code down, and store it in one byte or, if `Wide`, in two.
template <bool Wide> AG_FN void store_code(byte* frame, i64 index, float code) {
  if (Wide)
    reinterpret_cast<unsigned short*>(frame)[index] = (unsigned short)(int(code));
  else
    frame[index] = byte(int(code));
}

// Pack square k of a pair of rows as BT.709 in its limited range: four values of luma, and one colour for them all.
// The frame has `columns` by `rows` squares, and read(y, x) gives the colours of this one.
template <bool Wide, class Read>
AG_FN void pack_square(int k, int pair, int columns, int rows, byte* frame, Read read) {
  constexpr float kUnit = Wide ? 4 : 1;
  float blue = 0;
  float red = 0;
  AG_UNROLL
  for (int corner = 0; corner < 4; ++corner) {
    const int column = 2 * k + corner % 2;
    const int row = 2 * pair + corner / 2;
    const Colour colour = read(corner / 2, corner % 2);
    const float luma = 0.2126f * colour.part[0] + 0.7152f * colour.part[1] + 0.0722f * colour.part[2];
    store_code<Wide>(frame + (Wide + 1) * 2 * i64(row) * columns, 2 * i64(k) + corner % 2,
                     kUnit * (16 + 219 * luma) + dither(column, row));
    blue += colour.part[2] - luma;
    red += colour.part[0] - luma;
  }
  const i64 first = (4 * i64(rows) + pair) * columns + k;
  store_code<Wide>(frame, first, kUnit * (128 + 56 / 1.8556f * blue) + dither(k, pair));
  store_code<Wide>(frame, first + i64(rows) * columns, kUnit * (128 + 56 / 1.5748f * red) + dither(pair, k));
}

// Pack a pair of rows. Nearly all of a frame is plain, and much of it is dark. On the CPU, a run of either kind becomes
// a vector loop.
template <bool Wide> AG_FN void pack_yuv(const ColouredPicture& image, int pair, byte* frame) {
  const int columns = (image.width + 1) / 2;
  const int rows = (image.height + 1) / 2;
  const Colour dark{{image.table[0], image.table[1], image.table[2]}};
  AG_EACH_THREAD(run, (columns + kRun - 1) / kRun) {
    const int first = run * kRun;
    const int stop = ag::min(first + kRun, columns);
    int is_special = image.planes > 1 || 2 * (first + kRun) > image.width || 2 * pair + 2 > image.height;
    int is_lit = 0;
    for (int row = 0; row < 2 && !is_special; ++row) {
      const i64 start = i64(image.height - 1 - 2 * pair - row) * image.width + 2 * first;
      for (int k = 0; k < 2 * kRun; ++k) is_lit |= image.picture[start + k] > 0;
      if (image.has_overlay)
        for (int k = 0; k < 4 * kRun; ++k) is_special |= image.overlay[2 * start + k];
    }
    if (is_special) {
      for (int k = first; k < stop; ++k)
        pack_square<Wide>(k, pair, columns, rows, frame,
                          [&](int y, int x) { return image.at<false>(2 * k + x, 2 * pair + y); });
    } else if (!is_lit) {
      AG_APART
      for (int k = 0; k < kRun; ++k)
        pack_square<Wide>(first + k, pair, columns, rows, frame, [&](int, int) { return dark; });
    } else {
      Colour colours[2][2][kRun];
      for (int row = 0; row < 2; ++row)
        for (int k = 0; k < 2 * kRun; ++k) colours[row][k % 2][k / 2] = image.at<true>(2 * first + k, 2 * pair + row);
      AG_APART
      for (int k = 0; k < kRun; ++k)
        pack_square<Wide>(first + k, pair, columns, rows, frame, [&](int y, int x) { return colours[y][x][k]; });
    }
  }
}

// An item is two rows of the frame.
AG_KERNEL colour_frame(AG_RANGE, int pixel_format, ColouredPicture image, byte* frame) {
  AG_EACH_BLOCK(pair) {
    if (pixel_format == kYuv8) pack_yuv<false>(image, int(pair), frame);
    if (pixel_format == kYuv10) pack_yuv<true>(image, int(pair), frame);
    if (pixel_format < kRgb8) continue;
    for (int row = 2 * int(pair); row < ag::min(2 * int(pair) + 2, image.height); ++row)
      AG_EACH_THREAD(column, image.width) {
        const Colour colour = image.at<false>(column, row);
        const i64 pixel = i64(row) * image.width + column;
        if (pixel_format == kIndexed) {
          store_code<false>(frame, pixel, 255 * colour.part[3] + dither(column, row));
        } else if (pixel_format == kRgb8) {
          for (int k = 0; k < 3; ++k)
            store_code<false>(frame, 3 * pixel + k, 255 * colour.part[k] + dither(column, row));
        } else {
          for (int k = 0; k < 3; ++k) {  // high byte first, as in a PNG
            const int code = ag::min(int(65535 * colour.part[k] + 0.5f), 65535);
            frame[6 * pixel + 2 * k] = byte(code >> 8);
            frame[6 * pixel + 2 * k + 1] = byte(code & 255);
          }
        }
      }
  }
}
