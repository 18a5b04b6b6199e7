package main

import (
	"math"
	"slices"
)

// A ratio is how many times better one side is than the other, with a 95%
// confidence interval. What could not be estimated is NaN.
type ratio struct{ estimate, low, high float64 }

// estimateRatio sums up the ratios of pairs of runs. It gives the Hodges-Lehmann
// estimate of their logarithms, which is the median of the means of every two,
// with the interval of Wilcoxon's signed-rank test. Unlike a mean, these are
// hardly moved by a run that another program disturbed. An interval needs six pairs.
func estimateRatio(ratios []float64) ratio {
	var means []float64
	for i, a := range ratios {
		for _, b := range ratios[i:] {
			means = append(means, math.Sqrt(a*b))
		}
	}
	slices.Sort(means)
	r := ratio{estimate: median(means), low: math.NaN(), high: math.NaN()}

	// This is the normal approximation of the test's critical value, rounded to
	// the side of a wider interval.
	n := float64(len(ratios))
	excluded := math.Floor(n*(n+1)/4 - 1.96*math.Sqrt(n*(n+1)*(2*n+1)/24) - 0.5)
	if excluded >= 0 {
		r.low, r.high = means[int(excluded)], means[len(means)-1-int(excluded)]
	}
	return r
}

// verdict says whether the interval shows a difference.
func (r ratio) verdict() string {
	switch {
	case math.IsNaN(r.estimate):
		return "no figure"
	case math.IsNaN(r.low):
		return "too few runs"
	case r.low > 1:
		return "better"
	case r.high < 1:
		return "worse"
	}
	return "within noise"
}

// median returns the median of figures, or NaN if there are none.
func median(figures []float64) float64 {
	if len(figures) == 0 {
		return math.NaN()
	}
	sorted := slices.Sorted(slices.Values(figures))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}
