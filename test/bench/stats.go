package main

import (
	"math"
	"slices"
)

// interval is an estimate with its 95% confidence interval.
type interval struct{ value, low, high float64 }

// maxBatches bounds the runs of neighbouring values that an interval treats as independent.
// A host keeps its mood for seconds, and a batch's total is nearer to normal than one value is.
const maxBatches = 20

// student has the 97.5th percentile of Student's t, by degrees of freedom.
var student = [maxBatches]float64{
	math.Inf(1), 12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262,
	2.228, 2.201, 2.179, 2.160, 2.145, 2.131, 2.120, 2.110, 2.101, 2.093,
}

func mean(values []float64) (sum float64) {
	for _, v := range values {
		sum += v
	}
	return sum / float64(len(values))
}

func median(values []float64) float64 {
	values = slices.Sorted(slices.Values(values))
	return (values[len(values)/2] + values[(len(values)-1)/2]) / 2
}

func logs(values []float64) []float64 {
	out := make([]float64, len(values))
	for i, v := range values {
		out[i] = math.Log(v)
	}
	return out
}

func minus(a, b []float64) []float64 {
	out := make([]float64, len(a))
	for i := range a {
		out[i] = a[i] - b[i]
	}
	return out
}

// batches returns the mean of each run of neighbours.
func batches(values []float64) []float64 {
	out := make([]float64, min(len(values), maxBatches))
	for i := range out {
		out[i] = mean(values[i*len(values)/len(out) : (i+1)*len(values)/len(out)])
	}
	return out
}

// margin is the covariance of the means of two series of batches, times the square of Student's t.
func margin(a, b []float64) (sum float64) {
	if len(a) < 2 {
		return math.Inf(1)
	}
	meanA, meanB := mean(a), mean(b)
	for i := range a {
		sum += (a[i] - meanA) * (b[i] - meanB)
	}
	n, t := float64(len(a)), student[len(a)-1]
	return t * t * sum / (n - 1) / n
}

// ratioOfTotals counts a rare cost, such as a garbage collection, in full. The interval is
// Fieller's, which has no bounds where the denominator cannot be told from nothing.
func ratioOfTotals(own, rival []float64) interval {
	x, y := mean(own), mean(rival)
	own, rival = batches(own), batches(rival)
	a, b, c := y*y-margin(rival, rival), x*y-margin(own, rival), x*x-margin(own, own)
	if a <= 0 || y <= 0 {
		return interval{x / y, math.Inf(-1), math.Inf(1)}
	}
	root := math.Sqrt(max(0, b*b-a*c))
	return interval{x / y, (b - root) / a, (b + root) / a}
}

// geometricRatio is the geometric mean of the pairs' ratios, which one long stall does not rule.
func geometricRatio(own, rival []float64) interval {
	each := minus(logs(own), logs(rival))
	centre := mean(each)
	each = batches(each)
	half := math.Sqrt(margin(each, each))
	return interval{math.Exp(centre), math.Exp(centre - half), math.Exp(centre + half)}
}

// medianOf bounds the median by order statistics, which assume nothing of the values' distribution.
func medianOf(values []float64) interval {
	values = slices.Sorted(slices.Values(values))
	n := len(values)
	result := interval{median(values), math.Inf(-1), math.Inf(1)}
	// chance is that exactly k values lie below the median, and tail that at most k do.
	chance := math.Pow(0.5, float64(n))
	for k, tail := 0, chance; tail <= 0.025; k++ {
		result.low, result.high = values[k], values[n-1-k]
		chance *= float64(n-k) / float64(k+1)
		tail += chance
	}
	return result
}

type verdict string

const (
	met        verdict = "met"
	missed     verdict = "MISSED"
	unresolved verdict = "not resolved"
)

// against judges by the whole interval. lower says that less is better.
func (i interval) against(target float64, lower bool) verdict {
	switch {
	case lower && i.high <= target, !lower && i.low >= target:
		return met
	case lower && i.low > target, !lower && i.high < target:
		return missed
	}
	return unresolved
}

// exactly is the interval of a figure that is read once.
func exactly(value float64) interval { return interval{value, value, value} }
