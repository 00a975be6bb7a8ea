package layout

import (
	"cmp"
	"slices"
	"strings"
)

// Platforms returns the subdirs that conda clients know.
func Platforms() []string {
	return []string{Noarch, "android-32", "android-64", "android-aarch64", "android-armv7a",
		"emscripten-wasm32", "emscripten-wasm64", "freebsd-32", "freebsd-64", "freebsd-arm64",
		"ios-arm64", "iossimulator-64", "iossimulator-arm64", "linux-32", "linux-64", "linux-aarch64",
		"linux-armv6l", "linux-armv7l", "linux-loongarch64", "linux-ppc", "linux-ppc64", "linux-ppc64le",
		"linux-riscv32", "linux-riscv64", "linux-s390x", "osx-64", "osx-arm64", "wasi-wasm32",
		"win-32", "win-64", "win-arm64", "zos-z"}
}

// IsPlatform tells a folder such as linux-64 from one such as my-builds, which
// is a legal subdir too.
func IsPlatform(folder string) bool {
	system, _, _ := strings.Cut(folder, "-")
	return folder == Noarch || CheckSubdir(folder) == nil &&
		slices.ContainsFunc(Platforms(), func(known string) bool { return strings.HasPrefix(known, system+"-") })
}

// SubdirOf returns conda's name for the platform that Go calls system/arch.
func SubdirOf(system, arch string) string {
	if system == "linux" && arch == "arm64" {
		return "linux-aarch64"
	}
	return cmp.Or(map[string]string{"darwin": "osx", "windows": "win"}[system], system) + "-" +
		cmp.Or(map[string]string{"amd64": "64", "386": "32", "arm": "armv7l"}[arch], arch)
}
