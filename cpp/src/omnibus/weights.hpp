// The weights of a unit's directions, from what the other units show.
#pragma once

#include <array>

#include "omnibus/set_tests.hpp"
#include "signals/directions.hpp"

namespace tpcm::detail {

/// The kinds of effect, each with a one-sided test.
enum Effect { kRising, kFalling, kConvex, kConcave, kLearned, kEffects };

using EffectWeights = std::array<double, kEffects>;
/// For each kind, the z of a unit's tests that could be made.
using EffectScores = std::array<std::vector<double>, kEffects>;

EffectScores effect_scores(const SetZ& scores);

/// X alone decides which slopes and bends exist, so their weight may pass to the others. Whether there is a
/// learned direction hangs on y, so its weight is spent either way. The tested terms were the strongest of
/// `candidates`, which all count.
DirectionTests weighted_tests(const SetZ& scores, const EffectWeights& weights, Index candidates,
                              bool has_regressor, const OmnibusPolicy& policy);

/// A unit's weights come from neither its own scores, nor those that correlate with them. are_related(units)
/// is square, and not zero for such pairs.
std::vector<EffectWeights> learn_weights(const std::vector<EffectScores>& scores,
                                         const std::function<Dense(const Indices&)>& are_related,
                                         const OmnibusPolicy& policy);

}  // namespace tpcm::detail
