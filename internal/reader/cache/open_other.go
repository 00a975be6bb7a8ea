//go:build !unix

package cache

const openQuickly = 0
