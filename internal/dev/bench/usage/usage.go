// Package usage is what the measure program tells the benchmark.
package usage

import "time"

// Usage is the cost of one process and of the children that it waited for.
type Usage struct {
	Wall, User, System time.Duration
	PeakBytes          int64
}
