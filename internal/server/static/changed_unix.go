//go:build unix

package static

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// changeTime, unlike the modification time, cannot be set back by a copying tool.
func changeTime(file *os.File) (time.Time, error) {
	var stat unix.Stat_t
	err := unix.Fstat(int(file.Fd()), &stat)
	return time.Unix(stat.Ctim.Unix()), err
}
