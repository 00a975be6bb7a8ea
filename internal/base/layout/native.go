package layout

import "cmp"

// SubdirOf returns conda's name for the platform that Go calls system/arch.
func SubdirOf(system, arch string) string {
	if system == "linux" && arch == "arm64" {
		return "linux-aarch64"
	}
	return cmp.Or(map[string]string{"darwin": "osx", "windows": "win"}[system], system) + "-" +
		cmp.Or(map[string]string{"amd64": "64", "386": "32", "arm": "armv7l"}[arch], arch)
}
