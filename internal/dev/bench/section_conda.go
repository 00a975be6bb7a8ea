package bench

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/tufshard/tufshard/internal/dev/bench/link"
	"github.com/tufshard/tufshard/internal/dev/bench/synth"
)

// An environment has about as many packages as python's closure, in five levels.
const (
	environmentSize = 31
	archiveSize     = 500_000
)

func environmentName(i int) string { return fmt.Sprint("bench-app", i) }

// condaUser has a conda and a home of their own, with no default channel.
type condaUser struct {
	run    *run
	server served
	bin    string
	plugin bool
}

// condaSection times conda's own program, with and without the plugin.
func condaSection(r *run) error {
	if r.Conda == "" || r.Wheel == "" {
		return errors.New("no conda or no wheel: use `make bench`, or -conda and -wheel")
	}
	s, err := r.serve(r.big())
	if err != nil {
		return err
	}
	defer s.Close()
	with, withErr := r.newCondaUser(s, true)
	without, withoutErr := r.newCondaUser(s, false)
	if err := errors.Join(withErr, withoutErr, r.publishEnvironment(s.channel), s.SetShape(broadband)); err != nil {
		return err
	}
	homes := map[bool]string{}
	compare := func(title string, limit float64, do func(u condaUser) (sample, error)) {
		results := r.compare(title, r.Runs,
			side{"with the plugin", func(int) (sample, error) { return do(with) }},
			side{"without", func(int) (sample, error) { return do(without) }})
		r.target(title+": time with the plugin ÷ without", results[0].wall().over(results[1].wall()), limit)
	}
	compare(fmt.Sprintf("conda create of %d packages, cold", environmentSize), 1.1, func(u condaUser) (_ sample, err error) {
		if homes[u.plugin], err = u.newHome(); err != nil {
			return sample{}, err
		}
		return u.create(homes[u.plugin])
	})
	compare("conda create, warm", 1.1, func(u condaUser) (sample, error) { return u.create(homes[u.plugin]) })
	compare("conda env list", 1.05, func(u condaUser) (sample, error) {
		return u.call(homes[u.plugin], "python", "-m", "conda", "env", "list")
	})
	return nil
}

func (r *run) publishEnvironment(c *channel) error {
	dir, err := r.newDir("archives")
	for i := 0; i < environmentSize && err == nil; i++ {
		record := synth.Record{Name: environmentName(i), Version: "1", Build: "0", Subdir: synth.Linux, Size: archiveSize, Depends: []string{}}
		if 2*i+2 < environmentSize {
			record.Depends = []string{environmentName(2*i + 1), environmentName(2*i + 2)}
		}
		var archive []byte
		if archive, err = record.Archive(); err == nil {
			err = os.WriteFile(filepath.Join(dir, record.FileName()), archive, 0o644)
		}
	}
	if err == nil {
		_, err = r.tufshard("publish", "--repo", c.dir, dir)
	}
	return err
}

func (r *run) newCondaUser(s served, plugin bool) (condaUser, error) {
	venv, err := r.newDir("conda")
	u := condaUser{r, s, filepath.Join(venv, "bin"), plugin}
	if err == nil {
		_, err = r.measure(filepath.Join(r.Conda, "bin", "python"), "-m", "venv", "--system-site-packages", "--without-pip", venv)
	}
	if err == nil && plugin {
		_, err = r.measure(filepath.Join(u.bin, "python"), "-m", "pip", "install", "--no-index", "--quiet", r.Wheel)
	}
	return u, err
}

func (u condaUser) newHome() (string, error) {
	home, err := u.run.newDir("home")
	if err == nil && u.plugin {
		_, err = u.call(home, "tufshard", "channel", "add", "main", link.URL, "--root", u.server.root(), "--cache", filepath.Join(home, "setup"))
	}
	if err == nil && u.plugin {
		_, err = u.call(home, "tufshard", "setup", "conda")
	}
	return home, err
}

func (u condaUser) create(home string) (sample, error) {
	parent, err := u.run.newDir("environment")
	if err != nil {
		return sample{}, err
	}
	prefix := filepath.Join(parent, "env")
	got, err := u.call(home, "python", "-m", "conda", "create", "--yes", "--quiet", "--prefix", prefix, "--override-channels", "-c", link.URL, environmentName(0))
	if installed, _ := filepath.Glob(filepath.Join(prefix, "conda-meta", "*.json")); err == nil && len(installed) != environmentSize {
		err = fmt.Errorf("it installed %d packages", len(installed))
	}
	return got, err
}

func (u condaUser) call(home, program string, args ...string) (sample, error) {
	command := append([]string{"-i", "HOME=" + home, "PATH=" + u.bin + ":/usr/bin:/bin", "CONDA_PKGS_DIRS=" + filepath.Join(home, "pkgs"),
		"CONDA_SUBDIR=" + synth.Linux, "CONDA_SSL_VERIFY=" + u.run.certFile, "SSL_CERT_FILE=" + u.run.certFile, "SSL_CERT_DIR=" + os.DevNull,
		"CONDA_NOTIFY_OUTDATED_CONDA=false", "CONDA_CHANNEL_ALIAS=http://127.0.0.1:1", "CONDA_DEFAULT_CHANNELS=http://127.0.0.1:1/defaults",
		"TUFSHARD_SYSTEM_CHANNELS=" + filepath.Join(home, "none.toml"), filepath.Join(u.bin, program)}, args...)
	return u.server.counting(func() (sample, error) { return u.run.measure("env", command...) })
}
