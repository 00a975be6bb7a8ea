// Package synth makes up channels of conda-forge's shape from a seed: a few
// names have thousands of records and most have a handful, a record is about
// 500 bytes of JSON, and dependencies crowd on a few names. Begin with
// [Config.WriteChannel].
package synth

import (
	"iter"
	"math"
	"math/rand/v2"
	"slices"
)

// The subdirs that generated records are in.
const (
	Linux  = "linux-64"
	Noarch = "noarch"
)

// Config describes a channel. The same one always gives the same bytes.
type Config struct {
	Seed uint64
	// Names and Records count the real ones too. Every name has a record.
	Names, Records int
	// Real is a channel folder whose records are mixed in, or "". No generated
	// record bears a real name, so real closures stay as they are.
	Real string
}

// Name returns the ith generated name. Lower ones are depended on more.
func Name(i int) string {
	const consonants, vowels, syllables = "bdfghjklmnprstvz", "aeiou", 16 * 5
	prefixes := []string{"", "", "", "r-", "r-", "py", "lib", "python-", "perl-", "pytest-", "types-"}
	suffixes := []string{"", "", "", "", "-core", "-tools", "2", "-split", "_client"}
	// The factor is coprime to the modulus, so no two stems are the same.
	n := (uint64(i) + 1) * 25_214_903 % (syllables * syllables * syllables * syllables)
	var stem []byte
	for range 4 {
		stem = append(stem, consonants[n%16], vowels[n/16%5])
		n /= syllables
	}
	return prefixes[i%len(prefixes)] + string(stem) + suffixes[i%len(suffixes)]
}

// project is what stays the same over one name's records.
type project struct {
	index    int
	seed     uint64
	compiled bool
	moved    bool // its later records are in noarch
	weight   float64
	depends  []string
	license  [2]string
	size     float64
}

var licenses = [][2]string{
	{"MIT", "MIT"}, {"MIT", "MIT"}, {"BSD-3-Clause", "BSD"}, {"Apache-2.0", "Apache"}, {"GPL-3.0-or-later", "GPL3"},
}

func (c Config) project(i int) project {
	random := rand.New(rand.NewPCG(c.Seed, uint64(i)))
	p := project{
		index: i, seed: random.Uint64(), compiled: random.Float64() < 0.42,
		weight:  min(math.Exp(1.3*random.NormFloat64()), 100),
		license: licenses[random.IntN(len(licenses))], size: math.Exp(11.5 + 1.5*random.NormFloat64()),
	}
	mean := 6.0
	if p.compiled {
		p.moved, p.weight, mean = random.Float64() < 0.2, p.weight*3, 9
	}
	for range min(i, 1+int(random.ExpFloat64()*mean)) {
		// Log-uniform over the earlier names, which is Zipf's law without cycles.
		name := Name(int(math.Pow(float64(i+1), random.Float64())) - 1)
		if !slices.Contains(p.depends, name) {
			p.depends = append(p.depends, name)
		}
	}
	slices.Sort(p.depends)
	return p
}

// generated yields exactly that many records of that many names.
func (c Config) generated(names, records int) iter.Seq[Record] {
	return func(yield func(Record) bool) {
		var total, sum float64
		for i := range names {
			total += c.project(i).weight
		}
		given := 0
		for i := range names {
			p := c.project(i)
			sum += p.weight
			count := i + 1 + int(math.Round(sum/total*float64(max(records-names, 0)))) - given
			given += count
			for n := range count {
				if !yield(p.record(n, p.compiled && (!p.moved || 2*n < count))) {
					return
				}
			}
		}
	}
}

// Release returns the nth new build of Name(i), which no generated channel has.
func (c Config) Release(i, n int) Record {
	p := c.project(i)
	return p.record(firstRelease+n, p.compiled && !p.moved)
}
