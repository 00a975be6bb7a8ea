// Package keytest holds the tests of rotations, ceremonies, owned packages and
// status, which run the publisher against real clients.
package keytest
