// The kernels that draw a film's overlays. They are compiled with film/colours.cu, and _film/rasterizer.py has their
// reference implementations. An overlay is indexed (row, column, shadow or light), from the bottom row up.
#pragma once

#include "backend/lanes.cuh"

// Raise one pixel's shadow and light to at least these values, if it lies within the overlay.
AG_FN void mark_pixel(byte* overlay, int width, int height, int column, int row, int shadow, int light) {
  if (column < 0 || column >= width || row < 0 || row >= height || !shadow) return;
  byte* pixel = overlay + 2 * (i64(row) * width + column);
  pixel[0] = byte(ag::max(int(pixel[0]), shadow));
  pixel[1] = byte(ag::max(int(pixel[1]), light));
}

// Copy a sprite, which is indexed like the overlay, one row an item. Its middle column is repeated `repeats` more
// times, which makes a bar of any length.
AG_KERNEL stamp(AG_RANGE, int width, int height, int left, int bottom, int columns, int repeats, const byte* sprite,
                byte* overlay) {
  AG_EACH_BLOCK(row)
    AG_EACH_THREAD(k, columns + repeats) {
      const byte* from = sprite + 2 * (row * columns + (k <= columns / 2 ? k : ag::max(k - repeats, columns / 2)));
      mark_pixel(overlay, width, height, left + k, bottom + int(row), from[0], from[1]);
    }
}

// Draw lines from (x0, y0) to (x1, y1), with light out to `half_width` on each side and a shadow out to `halo`. Two
// that touch must go in different launches.
AG_KERNEL draw_lines(AG_RANGE, int width, int height, double half_width, double halo, const double* lines,
                     byte* overlay) {
  AG_EACH_BLOCK(line) {
    const double* end = lines + 4 * line;
    const double dx = end[2] - end[0];
    const double dy = end[3] - end[1];
    const double length_squared = dx * dx + dy * dy;
    const int left = int(clamp(ag::min(end[0], end[2]) - halo - 1, 0.0, double(width)));
    const int bottom = int(clamp(ag::min(end[1], end[3]) - halo - 1, 0.0, double(height)));
    const int columns = int(clamp(ag::max(end[0], end[2]) + halo + 2, 0.0, double(width))) - left;
    const int rows = int(clamp(ag::max(end[1], end[3]) + halo + 2, 0.0, double(height))) - bottom;
    AG_EACH_THREAD(k, length_squared > 0 ? rows * columns : 0) {
      const double x = left + k % columns + 0.5 - end[0];
      const double y = bottom + k / columns + 0.5 - end[1];
      const double along = clamp((x * dx + y * dy) / length_squared, 0.0, 1.0);
      const double distance = ag::sqrt(square(x - along * dx) + square(y - along * dy));
      const int shadow = int(255 * clamp(halo + 0.5 - distance, 0.0, 1.0) + 0.5);
      const int light = int(255 * clamp(half_width + 0.5 - distance, 0.0, 1.0) + 0.5);
      mark_pixel(overlay, width, height, left + k % columns, bottom + k / columns, shadow, light);
    }
  }
}

// Give the ends of a tick in each cell of a coarse picture of Q and U. It lies at the angle atan2(U, Q) / 2 from the
// beta axis, and its length goes as the square root of the polarized intensity.
AG_KERNEL place_ticks(AG_RANGE, int columns, int rows, double left, double bottom, double cell, double scale,
                      double cos_roll, double sin_roll, const float* stokes, double* lines) {
  AG_EACH_ITEM(i) {
    const double q = stokes[i] * scale;
    const double u = stokes[i + i64(columns) * rows] * scale;
    const double strength = ag::sqrt(q * q + u * u);
    const double shrink = strength < 0.01 ? 0 : 0.35 * cell / ag::sqrt(ag::max(strength, 1.0));
    const double beta = shrink * ag::sqrt(ag::max(0.5 * (strength + q), 0.0));
    const double alpha = (u < 0 ? shrink : -shrink) * ag::sqrt(ag::max(0.5 * (strength - q), 0.0));
    const double x = left + cell * (i % columns + 0.5);
    const double y = bottom + cell * (i / columns + 0.5);
    const double dx = cos_roll * alpha - sin_roll * beta;
    const double dy = sin_roll * alpha + cos_roll * beta;
    lines[4 * i] = x - dx;
    lines[4 * i + 1] = y - dy;
    lines[4 * i + 2] = x + dx;
    lines[4 * i + 3] = y + dy;
  }
}
