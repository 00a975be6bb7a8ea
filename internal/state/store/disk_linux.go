package store

import (
	"cmp"
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

const canSyncAll = true

// syncAll makes everything on dir's file system durable.
func syncAll(dir string) error {
	file, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer file.Close()
	return os.NewSyscallError("syncfs", unix.Syncfs(int(file.Fd())))
}

// renameNew fails with fs.ErrExist rather than replace a file.
func renameNew(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if err == nil || errors.Is(err, unix.EEXIST) {
		return err
	}
	return os.Link(from, to) // not every file system knows the flag
}

// writeUnsynced takes three system calls, where os.WriteFile takes eight.
func writeUnsynced(name string, data []byte, chmod bool) error {
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL | unix.O_CLOEXEC
	fd, err := uninterrupted(func() (int, error) { return unix.Open(name, flags, fileMode) })
	if err != nil {
		return os.NewSyscallError("open", err)
	}
	if chmod {
		_ = unix.Fchmod(fd, fileMode) // some file systems have no modes
	}
	for len(data) > 0 && err == nil {
		var n int
		n, err = uninterrupted(func() (int, error) { return unix.Write(fd, data) })
		data = data[max(n, 0):]
	}
	return os.NewSyscallError("write", cmp.Or(err, unix.Close(fd)))
}

func uninterrupted(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}

// OnNetwork reports whether a folder is on NFS or SMB, where locks are not what SQLite assumes.
func OnNetwork(dir string) bool {
	var info unix.Statfs_t
	return unix.Statfs(dir, &info) == nil && isNetworkType(uint32(info.Type))
}

func isNetworkType(magic uint32) bool {
	return magic == unix.NFS_SUPER_MAGIC || magic == unix.SMB_SUPER_MAGIC || magic == unix.SMB2_SUPER_MAGIC || magic == unix.CIFS_SUPER_MAGIC
}
