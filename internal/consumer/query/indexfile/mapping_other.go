//go:build !linux

package indexfile

func releasePages([]byte) {}
