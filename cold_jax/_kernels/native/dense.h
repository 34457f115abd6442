// Dense features, (rows, at least the model's columns).
//
// A row's last vector may reach into the next row. Those lanes meet coefficients of zero, and their sums are dropped.

template <class T>
class DenseFeatures {
 public:
  static constexpr int kOperands = 1;
  static constexpr int kAtOnce = 5;  // classes

  static Index entries(const Call& call, int operand) { return call.length(operand, 0) * call.length(operand, 1); }

  DenseFeatures(const Call& call, int operand, Index item, Index, const T* coefficients, Index columns, Index classes,
                T* gradient)
      : all_{call.in<T>(operand, item), call.length(operand, 1)},
        end_(all_[call.length(operand, 0)]),
        columns_(columns),
        classes_(classes),
        width_(in_whole_vectors<T>(columns)),
        gradient_(gradient) {
    if (columns > all_.stride) throw std::invalid_argument("params has more rows than the features have columns.");
    block_ = scratch<T>(classes * kBlock + 2 * classes * width_ + kBlock * width_);
    coefficients_ = {block_ + classes * kBlock, width_};
    sums_ = {coefficients_[classes], width_};
    std::fill(block_, sums_[classes], T{});
    transpose(coefficients_, {coefficients, classes}, classes, columns);
  }

  T* block() const { return block_; }
  void skip(Index, Index) {}

  void score(Index row, Index count, const T*) {
    rows_ = {all_[row], all_.stride};
    if (end_ - rows_[count - 1] < width_) copy_last_rows(count);
    for (Index c = 0; c < classes_; c += kAtOnce)
      with_constant<kAtOnce>(classes_ - c, [&](auto classes) { score_classes<classes()>(c, count); });
  }

  void add_slopes(Index count) {
    for (Index c = 0; c < classes_; c += kAtOnce)
      with_constant<kAtOnce>(classes_ - c, [&](auto classes) {
        product<T, classes(), true>({sums_[c], width_}, {block_ + c * kBlock, kBlock}, rows_, count, width_,
                                    kBlock * all_.stride);
      });
  }

  void finish() { transpose({gradient_, classes_}, {sums_.first, width_}, columns_, classes_); }

 private:
  static void transpose(Rows<T> to, Rows<const T> from, Index height, Index width) {
    if ((height == 1 && from.stride == 1) || (width == 1 && to.stride == 1))
      std::copy_n(from.first, height * width, to.first);
    else
      for (Index r = 0; r < height; ++r)
        for (Index j = 0; j < width; ++j) to[r][j] = from[j][r];
  }

  void copy_last_rows(Index count) {
    const Rows<T> copy{sums_[classes_], width_};
    std::fill(copy[0], copy[count], T{});
    for (Index r = 0; r < count; ++r) std::copy_n(rows_[r], columns_, copy[r]);
    rows_ = {copy.first, width_};
  }

  template <int Classes>
  void score_classes(Index first, Index count) {
    constexpr int height = Classes == 1 ? 8 : Classes == 2 ? 4 : Classes <= 4 ? 3 : 2;
    const Rows<T> coefficients{coefficients_[first], width_}, scores{block_ + first * kBlock, kBlock};
    for (Index r = 0; r < count; r += height) {
      const T* rows[height];
      UNROLLED_FOR (int h = 0; h < height; ++h) rows[h] = rows_[std::min(r + h, count - 1)];
      Vector<T> sums[height][Classes] = {};
      for (Index j = 0; j < coefficients.stride; j += kLanes<T>) {
        Vector<T> parts[height];
        UNROLLED_FOR (int h = 0; h < height; ++h) parts[h] = load(rows[h] + j);
        UNROLLED_FOR (int c = 0; c < Classes; ++c) {
          const Vector<T> factor = in_register(load(coefficients[c] + j));
          UNROLLED_FOR (int h = 0; h < height; ++h) sums[h][c] += parts[h] * factor;
        }
      }
      UNROLLED_FOR (int h = 0; h < height; ++h)
        UNROLLED_FOR (int c = 0; c < Classes; ++c) scores[c][r + h] = total<T>(sums[h][c]);
    }
  }

  Rows<const T> all_, rows_;
  const T* end_;
  Index columns_, classes_, width_;
  T *gradient_, *block_;
  Rows<T> coefficients_, sums_;  // a row for each class
};
