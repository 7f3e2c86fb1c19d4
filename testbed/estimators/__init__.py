"""The estimators of direction. Each is given one `Trial`, which holds no truth."""

ESTIMATORS = {
    "maximum-likelihood": "testbed.estimators.likelihood:MaximumLikelihood",
    "matched-filter": "testbed.estimators.matched_filter:MatchedFilterPeak",
    "music": "testbed.estimators.music:Music",
    "capon": "testbed.estimators.capon:Capon",
}
