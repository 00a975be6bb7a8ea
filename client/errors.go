package client

import "github.com/tufshard/tufshard/internal/base/fault"

// The kinds of failure, for errors.Is. An error about several packages can be of
// several kinds; test for them in this order.
var (
	// ErrVerification means that something was forged, altered or rolled back.
	ErrVerification error = fault.Verification
	// ErrExpired means that metadata has expired by the local clock.
	ErrExpired error = fault.Expired
	// ErrUnavailable means that a channel is unreachable or withholds a file.
	ErrUnavailable error = fault.Unavailable
	// ErrNotFound means that the channels prove that a requested package does not exist.
	ErrNotFound error = fault.NotFound
	// ErrInput means that an argument or an option is wrong.
	ErrInput error = fault.Input
)

// PackageError is the failure of one package. Fetch joins one for each that failed.
type PackageError struct {
	Name string
	// Err already names the package in its text.
	Err error
}

func (e *PackageError) Error() string { return e.Err.Error() }

// Unwrap returns Err.
func (e *PackageError) Unwrap() error { return e.Err }
