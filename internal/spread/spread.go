// Package spread is the arithmetic by which the kernel's tables and the proxy share traffic out.
package spread

// GCD returns the greatest common divisor.
func GCD[T uint32 | uint64](a, b T) T {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}

// Stride returns the step by which a round walks the total weight of some endpoints. It has no
// factor in common with the total, so a round visits each unit of weight once.
func Stride(total uint64, endpoints int) uint64 {
	if total <= uint64(endpoints) {
		return 1
	}
	// A step near the golden ratio spreads a heavy endpoint's turns through the round.
	stride := uint64(float64(total) * 0.618)
	for GCD(stride, total) != 1 {
		stride++
	}
	return stride
}

// Mix is the finaliser of SplitMix64, as in bpf/c/base.h.
func Mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
