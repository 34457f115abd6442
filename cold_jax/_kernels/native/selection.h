// As `largest` in compressors/_selection.py. Operand: scores, as integers of the width of T. Setting: k.

template <class Score>
Index count_from(const Score* scores, Index d, Score level) {
  Score count = 0;  // of the scores' own width, so that it vectorises
  for (Index j = 0; j < d; ++j) count += scores[j] >= level;
  return count;
}

template <class T>
void largest(const Call& call) {
  using Score = IntegerLike<T>;
  const Index d = call.length(0, 0), k = call.setting(0);
  call.for_each(call.items(), 40 * d, [&](Index item) {
    const Score* scores = call.in<Score>(0, item);
    Score level = 0;
    Index reached = d;
    for (Score bit = Score{1} << (8 * sizeof(Score) - 2); bit && reached > k; bit >>= 1)
      if (const Index count = count_from(scores, d, level | bit); count >= k) level |= bit, reached = count;
    bool* kept = call.out<bool>(0, item);
    // To a copy of `d`, so that it vectorises also where Python passes -fno-strict-aliasing.
    for (Index j = 0, end = d; j < end; ++j) kept[j] = scores[j] >= level;
    for (Index j = d - 1; j >= 0 && reached > k; --j)
      if (scores[j] == level) kept[j] = false, --reached;
  });
}
