// The keyed rotation of compressors/_rotation.py. The way back gives the same bits as there.
//
// Settings: the grid's columns, the stages, the key's words, each stage's radix, and for the way back what the grid is
// divided by before each stage and before the turn. The Hartley matrix is a constant, with rows of whole vectors.

constexpr int kSlantedCosine = 4, kSlantedSine = 3, kRadius = 5;
constexpr int kRowMultiple = 8;  // of the matrix and the grid

template <class Words>
INLINE Words scramble(Words word) {
  word = (word ^ (word >> 16)) * 0x85EBCA6Bu;
  word = (word ^ (word >> 13)) * 0xC2B2AE35u;
  return word ^ (word >> 16);
}

// As `words` in _noise.py.
struct Noise {
  uint32_t seeds[2] = {};

  Noise(const uint32_t* key, uint32_t size) {
    for (uint32_t k = 0; k < 2 * size; ++k) seeds[k / size] += scramble(key[k % size] + (k + 1) * 0x9E3779B9u);
  }

  template <class Words>
  INLINE Words word(Words index) const {
    return scramble(scramble(index + seeds[0]) ^ seeds[1]);
  }

  template <class T>
  INLINE T flipped(Index index, T value) const {
    return word(uint32_t(index)) >> 31 ? -value : value;
  }
};

template <class T>
struct Grid {
  const Call& call;
  Noise noise;
  Index columns, stages, stride, rows = 1;
  Rows<const T> matrix;
  Rows<T> cells, spare;  // `spare` has room for the rows of one last stage

  Grid(const Call& call, Index item, int key, int constant)
      : call(call),
        noise(call.in<uint32_t>(key, item), call.setting(2)),
        columns(call.setting(0)),
        stages(call.setting(1)),
        stride(groups_of(kRowMultiple, columns) * kRowMultiple),
        matrix{call.constant<T>(constant), stride} {
    for (Index stage = 0; stage < stages; ++stage) rows *= radix(stage);
    cells = {scratch<T>((rows + (stages ? radix(stages - 1) : 1)) * stride), stride};
    spare = {cells[rows], stride};
  }

  Index radix(Index stage) const { return call.setting(3 + stage); }

  // Of `count` rows, which form group number `group` of their stage.
  void hadamard(Index stage, Index group, Index count, T divisor = 1) const {
    T* const begin = cells[group * count];
    const Index size = count * stride;
    if (divisor != 1) round(begin, size, divisor);
    T sign = noise.flipped(group, T(1));
    Index apart = size / radix(stage);
    for (; 4 * apart <= size; apart *= 4, sign = 1)
      for (T* part = begin; part < begin + size; part += 4 * apart)
        for (T* at = part; at < part + apart; at += kLanes<T>) {
          const Vector<T> a = sign * load(at), b = sign * load(at + apart), c = sign * load(at + 2 * apart),
                          d = sign * load(at + 3 * apart);
          store(at, (a + b) + (c + d)), store(at + apart, (a - b) + (c - d));
          store(at + 2 * apart, (a + b) - (c + d)), store(at + 3 * apart, (a - b) - (c - d));
        }
    for (T* at = begin; apart < size && at < begin + apart; at += kLanes<T>) {
      const Vector<T> a = sign * load(at), b = sign * load(at + apart);
      store(at, a + b), store(at + apart, a - b);
    }
  }

  void turn(Index first, Index count, T direction, T unit, T divisor = 1) const {
    if (divisor != 1) round(cells[first], count * stride, divisor);
    for (Index row = first; row < first + count; ++row) {
      const uint32_t coins = noise.word(uint32_t(row));
      const T a = unit * (coins & 1 ? kSlantedCosine : kRadius), b = unit * (coins & 1 ? kSlantedSine : 0);
      const T cosine = coins & 2 ? -b : a, sine = direction * (coins & 2 ? a : b);
      T *left = cells[row], *right = left + columns;
      for (; right - left >= 2 * kLanes<T>; left += kLanes<T>) {
        right -= kLanes<T>;
        const Vector<T> near = load(left), far = mirrored(load(right));
        store(left, cosine * near - sine * far), store(right, mirrored(cosine * far + sine * near));
      }
      for (; right - left >= 2; ++left) {
        const T near = *left, far = *--right;
        *left = cosine * near - sine * far, *right = cosine * far + sine * near;
      }
      if (left < right) *left *= unit * kRadius;
    }
  }

  void hartley(Rows<T> to, Rows<T> from, Index count) const {
    Index row = 0;
    for (; row + 4 <= count; row += 4)
      product<T, 4, false>({to[row], stride}, {from[row], stride}, matrix, columns, stride);
    for (; row < count; ++row) product<T, 1, false>({to[row], stride}, {from[row], stride}, matrix, columns, stride);
  }

 private:
  static void round(T* begin, Index size, T divisor) {
    for (T* at = begin; at < begin + size; at += kLanes<T>)
      store(at, (load(at) * (1 / divisor) + kRounder<T>)-kRounder<T>);
  }

  static INLINE Vector<T> mirrored(Vector<T> vector) {
    Vector<T> result;
    UNROLLED_FOR (int lane = 0; lane < kLanes<T>; ++lane) result[lane] = vector[kLanes<T> - 1 - lane];
    return result;
  }
};

// Each group is finished before the next is begun, while it is in cache.
template <class T>
void forward(const Grid<T>& grid, Index stage, Index group, Index count, T factor, T* out) {
  if (stage == 1) grid.turn(group * count, count, 1, T(1) / kRadius);
  if (stage < grid.stages) grid.hadamard(stage, group, count);
  if (stage + 1 < grid.stages) {
    for (Index part = 0, radix = grid.radix(stage); part < radix; ++part)
      forward(grid, stage + 1, group * radix + part, count / radix, factor, out);
    return;
  }
  grid.hartley(grid.spare, {grid.cells[group * count], grid.stride}, count);
  for (Index row = 0; row < count; ++row) {
    T* __restrict to = out + (group * count + row) * grid.columns;
    for (Index j = 0; j < grid.columns; ++j) to[j] = factor * grid.spare[row][j];
  }
}

inline void backward(const Grid<float>& grid, Index stage, Index group, Index count, const float* levels) {
  if (stage + 1 < grid.stages) {
    for (Index part = 0, radix = grid.radix(stage); part < radix; ++part)
      backward(grid, stage + 1, group * radix + part, count / radix, levels);
  } else {
    for (Index row = 0; row < count; ++row)
      std::copy_n(levels + (group * count + row) * grid.columns, grid.columns, grid.spare[row]);
    grid.hartley({grid.cells[group * count], grid.stride}, grid.spare, count);
  }
  if (stage < grid.stages) grid.hadamard(stage, group, count, grid.call.setting(3 + grid.stages + stage));
  if (stage == 1) grid.turn(group * count, count, -1, 1, grid.call.setting(3 + 2 * grid.stages));
}

// Operands: the vector and the key. Results: the entries, the largest size and the root mean square.
template <class T>
void rotate(const Call& call) {
  const Index d = call.length(0, 0);
  call.for_each(call.items(), 200 * d, [&](Index item) {
    const Grid<T> grid(call, item, 1, 2);
    const T *x = call.in<T>(0, item), largest = largest_size(x, d), divisor = largest > 0 ? largest : 1;
    const Noise noise = grid.noise;
    double squares = 0;
    for (Index row = 0; row < grid.rows; ++row) {
      const Index first = row * grid.columns, filled = std::clamp<Index>(d - first, 0, grid.columns);
      T* __restrict cells = grid.cells[row];
      for (Index j = 0; j < filled; ++j) cells[j] = noise.flipped(first + j, x[first + j] / divisor);
      std::fill(cells + filled, cells + grid.stride, T{});
      Vector<T> sum = {};
      for (Index j = 0; j < grid.stride; j += kLanes<T>) sum += load(cells + j) * load(cells + j);
      squares += total<T>(sum);
    }
    const T rms = std::sqrt(squares / (grid.rows * grid.columns));
    forward<T>(grid, 0, 0, grid.rows, rms > 0 ? 1 / rms : 1, call.out<T>(0, item));
    *call.out<T>(1, item) = largest, *call.out<T>(2, item) = rms;
  });
}

// Operands: the scale, the float32 levels and the key. The second constant is the unit of the whole numbers.
template <class T>
void rotate_back(const Call& call) {
  const Index d = call.result_length(0, 0);
  call.for_each(call.items(), 200 * d, [&](Index item) {
    const Grid<float> grid(call, item, 2, 3);
    backward(grid, 0, 0, grid.rows, call.in<float>(1, item));
    const T scale = *call.in<T>(0, item), unit = *call.constant<T>(4), most = std::numeric_limits<T>::max();
    const Noise noise = grid.noise;
    T* __restrict out = call.out<T>(0, item);
    for (Index first = 0; first < d; first += grid.columns) {
      const float* cells = grid.cells[first / grid.columns];
      for (Index j = 0; j < std::min(grid.columns, d - first); ++j)
        out[first + j] = std::min(scale * (noise.flipped(first + j, T(cells[j])) * unit), most);
    }
  });
}
