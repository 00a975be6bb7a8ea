package finding

import "github.com/tufshard/tufshard/internal/base/layout"

// The commands that repair. Words in capitals are the operator's to fill in.
const (
	Reindex        = "tufshard reindex"
	Renew          = "tufshard renew"
	Extend         = "tufshard ceremony start --extend"
	OwnerSign      = "tufshard owner sign"
	OwnerRotate    = "tufshard owner rotate"
	ReplaceArchive = "tufshard publish --replace ARCHIVE"
	// RecoverSince raises the ledger above what a saved audit has seen.
	RecoverSince = "tufshard recover --since FILE"
)

// ReindexOf writes one repo's files again.
func ReindexOf(repo layout.Repo) string {
	if name, ok := repo.PackageName(); ok {
		return Reindex + " --update " + name
	}
	return Reindex
}

// Remove takes a file out of a package that the registry signs.
func Remove(subdir string) string { return "tufshard remove --subdir " + subdir + " FILE" }

// PatchAgain publishes a subdir's patch instructions again.
func PatchAgain(subdir string) string { return "tufshard patch --subdir " + subdir + " FILE" }

// Revoke replaces a key that must be taken for stolen.
func Revoke(key string) string { return "tufshard key rotate " + key + " --revoke" }
