package layout

import (
	"path"
	"strconv"
	"strings"
)

// ContentAddressed reports whether a file's name holds its own SHA-256.
func ContentAddressed(file string) bool {
	sum, _, ok := strings.Cut(path.Base(file), ".")
	if _, hashed, isAttestations := Attested(file); isAttestations {
		return hashed
	}
	return ok && isSHA256(sum) && !IsArchive(file)
}

func isSHA256(text string) bool {
	return len(text) == 64 && strings.Trim(text, "0123456789abcdef") == ""
}

// Versioned splits a file that Repo.Role named, or its compressed copy.
func Versioned(file string) (role string, version int64, ok bool) {
	if !strings.HasPrefix(file, TUFDir+"/") || ContentAddressed(file) {
		return "", 0, false
	}
	number, rest, _ := strings.Cut(strings.TrimSuffix(path.Base(file), ".zst"), ".")
	role, ok = strings.CutSuffix(rest, ".json")
	version, err := strconv.ParseInt(number, 10, 64)
	if !ok || err != nil || version < 1 || strconv.FormatInt(version, 10) != number {
		return "", 0, false
	}
	return role, version, true
}

// RepoOfFile returns the repo whose folder holds a file.
func RepoOfFile(file string) (Repo, bool) {
	dir, ok := strings.CutPrefix(path.Dir(file), TUFDir+"/")
	if _, isSubrepo := RepoOfAnchor(Repo(dir).AnchorTarget()); !ok || !isSubrepo && Repo(dir) != Top {
		return "", false
	}
	return Repo(dir), true
}

// Immutable reports whether a path always holds the same bytes. Archives do
// not: a publisher may replace one.
func Immutable(file string) bool {
	_, _, versioned := Versioned(file)
	return versioned || ContentAddressed(file)
}

// IsArchive reports whether a path has the extension of a conda package.
func IsArchive(file string) bool {
	lower := strings.ToLower(file)
	return strings.HasSuffix(lower, ".conda") || strings.HasSuffix(lower, ".tar.bz2")
}

// CacheControl is the header to serve a file with.
func CacheControl(file string) string {
	if Immutable(file) {
		return "public, max-age=31536000, immutable"
	}
	if IsAttestations(file) {
		return "public, no-cache"
	}
	return "public, max-age=60"
}

// ContentType is the header to serve a file with.
func ContentType(file string) string {
	if file == FrontPage { // an uploader's file may have the same extension, and must not become a page
		return "text/html; charset=utf-8"
	}
	if IsAttestations(file) {
		return "application/json"
	}
	switch path.Ext(file) {
	case ".json":
		return "application/json"
	case ".zst":
		return "application/zstd"
	case ".bz2":
		return "application/x-bzip2"
	}
	return "application/octet-stream"
}
