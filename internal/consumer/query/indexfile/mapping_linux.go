package indexfile

import "golang.org/x/sys/unix"

// releasePages takes pages out of the process. They stay in the page cache.
func releasePages(mapped []byte) { _ = unix.Madvise(mapped, unix.MADV_DONTNEED) }
