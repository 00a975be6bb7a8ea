//go:build unix

package cache

import "syscall"

// openQuickly saves the four system calls with which package os would set and
// clear this flag. It means nothing to a regular file.
const openQuickly = syscall.O_NONBLOCK
