// Σⱼ wᵢⱼ(ŷᵢ − ŷⱼ). Operands: the view (its rows, d), and each own row's neighbours and their weights (rows, places).

constexpr Index kMixedBytes = 1 << 17;  // of a task's rows, so that their neighbours' stay in cache
constexpr Index kLongestSpan = 4096;    // bytes of one row

template <class T>
struct Link {
  const T* row;
  T weight;
};

template <class T, int Vectors>
INLINE void mix_vectors(T* out, const T* own, const Link<T>* links, const Link<T>* end, Index column) {
  Vector<T> mine[Vectors], sums[Vectors] = {};
  UNROLLED_FOR (int v = 0; v < Vectors; ++v) mine[v] = load(own + column + v * kLanes<T>);
  for (; links < end; ++links)
    UNROLLED_FOR (int v = 0; v < Vectors; ++v)
      sums[v] += links->weight * (mine[v] - load(links->row + column + v * kLanes<T>));
  UNROLLED_FOR (int v = 0; v < Vectors; ++v) store(out + column + v * kLanes<T>, sums[v]);
}

// Where vectors do not fill the span, the last one overlaps the one before.
template <class T>
INLINE void mix_row(T* out, const T* own, const Link<T>* links, const Link<T>* end, Index column, Index last) {
  if (last - column < kLanes<T>) {
    for (; column < last; ++column) {
      T sum = 0;
      for (const Link<T>* link = links; link < end; ++link) sum += link->weight * (own[column] - link->row[column]);
      out[column] = sum;
    }
    return;
  }
  for (; column + 6 * kLanes<T> <= last; column += 6 * kLanes<T>) mix_vectors<T, 6>(out, own, links, end, column);
  for (; column < last; column += kLanes<T>)
    mix_vectors<T, 1>(out, own, links, end, std::min(column, last - kLanes<T>));
}

template <class T>
void mix(const Call& call) {
  const Index heard = call.length(0, 0), d = call.length(0, 1), rows = call.length(1, 0), places = call.length(1, 1);
  const Index spans = groups_of(kLongestSpan, d * sizeof(T)), span = in_whole_vectors<T>(groups_of(spans, d));
  const Index height = std::min(rows, kMixedBytes / Index(span * sizeof(T))), bands = groups_of(height, rows);
  call.for_each(call.items() * spans * bands, height * span * (places + 4), [&](Index task) {
    const Index item = task / (spans * bands), column = task / bands % spans * span, first = task % bands * height;
    const Rows<const T> view{call.in<T>(0, item), d}, weights{call.in<T>(2, item), places};
    const Rows<const int32_t> neighbours{call.in<int32_t>(1, item), places};
    const Rows<T> out{call.out<T>(0, item), d};
    Link<T>* links = scratch<Link<T>>(places + 1);
    for (Index row = first; row < std::min(rows, first + height); ++row) {
      Link<T>* end = links;
      for (Index place = 0; place < places; ++place) {
        const Index other = neighbours[row][place];
        if (other < 0 || other >= heard) throw std::invalid_argument("A neighbour is no node of the network.");
        *end = {view[other], weights[row][place]};
        end += end->weight != 0 && other != row;
      }
      mix_row(out[row], view[row], links, end, column, std::min(d, column + span));
    }
  });
}
