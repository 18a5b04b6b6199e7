package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// modulePath is that of varve's main module.
const modulePath = "github.com/varve/varve"

// A builder builds this program from the working tree and from a commit. It
// writes only under scratch, and changes nothing in the repository.
type builder struct {
	root    string // of the working tree
	scratch string
}

// output runs a program in dir. If it fails, the error holds what it printed.
func output(ctx context.Context, dir string, env []string, name string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Dir = dir
	cmd.Env = append(cmd.Environ(), env...)
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		if message := strings.TrimSpace(stderr.String()); message != "" {
			err = errors.New(message)
		}
		return "", fmt.Errorf("%s %s: %w", name, args[0], err)
	}
	return strings.TrimSpace(string(out)), nil
}

// findWorkingTree returns the top of the git checkout that holds the current directory.
func findWorkingTree(ctx context.Context) (string, error) {
	root, err := output(ctx, "", nil, "git", "rev-parse", "--show-toplevel")
	if err == nil {
		_, err = os.Stat(filepath.Join(root, "bench", "go.mod"))
	}
	if err != nil {
		return "", fmt.Errorf("--against needs git, and must run inside a checkout of varve: %w", err)
	}
	return root, nil
}

// resolve returns the short id of the commit that a revision names.
func (b *builder) resolve(ctx context.Context, revision string) (string, error) {
	commit, err := output(ctx, b.root, nil, "git", "rev-parse", "--verify", "--short", "--end-of-options", revision+"^{commit}")
	if err != nil {
		return "", fmt.Errorf("--against: %q names no commit of this repository; give an id, a branch, a tag or HEAD", revision)
	}
	if _, err := output(ctx, b.root, nil, "git", "cat-file", "-e", commit+":bench/go.mod"); err != nil {
		return "", fmt.Errorf("--against: commit %s has no bench/ to run; name a later one", commit)
	}
	return commit, nil
}

// goCommand runs the go command in the bench module of a tree. Its temporary
// files go under scratch, so that they are removed even if it is killed.
func (b *builder) goCommand(ctx context.Context, tree string, args ...string) (string, error) {
	env := []string{"GOWORK=off", "GOTMPDIR=" + b.scratch, "TMPDIR=" + b.scratch} // The linker uses TMPDIR.
	return output(ctx, filepath.Join(tree, "bench"), env, "go", args...)
}

func (b *builder) build(ctx context.Context, tree, name string) (program string, err error) {
	program = filepath.Join(b.scratch, name+".exe")
	_, err = b.goCommand(ctx, tree, "build", "-buildvcs=false", "-o", program, ".")
	return program, err
}

// buildWorkingTree builds the files as they are now, committed or not.
func (b *builder) buildWorkingTree(ctx context.Context) (program string, err error) {
	program, err = b.build(ctx, b.root, "tree")
	if err != nil {
		return "", fmt.Errorf("the working tree does not build: %w", err)
	}
	return program, nil
}

// buildCommit builds a commit's engine. It prefers to drive it with the working
// tree's harness, since a change to the harness would otherwise pass for a change
// to the engine. If that harness needs what the commit lacks, it uses the commit's own.
func (b *builder) buildCommit(ctx context.Context, commit string) (program string, sameHarness bool, err error) {
	tree := filepath.Join(b.scratch, "source")
	if err := b.export(ctx, commit, tree); err != nil {
		return "", false, err
	}
	if err := b.copyHarness(ctx, tree); err != nil {
		return "", false, err
	}
	if program, err := b.build(ctx, tree, "commit"); err == nil {
		return program, true, nil
	}

	if err := b.export(ctx, commit, tree); err != nil {
		return "", false, err
	}
	program, err = b.build(ctx, tree, "commit")
	if err != nil {
		return "", false, fmt.Errorf("commit %s does not build: %w", commit, err)
	}
	return program, false, nil
}

// export replaces dir with the files of a commit. It uses an index of its own, so
// git keeps no record of it, as it would of a worktree.
func (b *builder) export(ctx context.Context, commit, dir string) error {
	if err := os.RemoveAll(dir); err != nil {
		return err
	}
	env := []string{"GIT_INDEX_FILE=" + filepath.Join(b.scratch, "index")}
	if _, err := output(ctx, b.root, env, "git", "read-tree", "--no-sparse-checkout", commit); err != nil {
		return err
	}
	_, err := output(ctx, b.root, env, "git", "checkout-index", "--all", "--prefix="+filepath.ToSlash(dir)+"/")
	return err
}

// copyHarness replaces the harness in an exported tree with that of the working
// tree. The harness is every package of ours that bench uses and the engine does not.
func (b *builder) copyHarness(ctx context.Context, tree string) error {
	engine, err := b.ourPackages(ctx, modulePath+"/lsm")
	if err != nil {
		return err
	}
	all, err := b.ourPackages(ctx, ".")
	if err != nil {
		return err
	}
	for dir, files := range all {
		if _, inEngine := engine[dir]; inEngine {
			continue
		}
		if err := replacePackage(filepath.Join(b.root, dir), filepath.Join(tree, dir), files); err != nil {
			return err
		}
	}
	return nil
}

// ourPackages returns the files of a package of the working tree and of the
// packages of this repository that it imports, by directory from the root.
func (b *builder) ourPackages(ctx context.Context, pattern string) (map[string][]string, error) {
	const format = "{{.ImportPath}}{{range .GoFiles}}\t{{.}}{{end}}{{range .EmbedFiles}}\t{{.}}{{end}}"
	out, err := b.goCommand(ctx, b.root, "list", "-buildvcs=false", "-deps", "-f", format, pattern)
	if err != nil {
		return nil, err
	}
	packages := map[string][]string{}
	for line := range strings.SplitSeq(out, "\n") {
		fields := strings.Split(line, "\t")
		if dir, ours := strings.CutPrefix(fields[0], modulePath+"/"); ours {
			packages[dir] = fields[1:]
		}
	}
	return packages, nil
}

// replacePackage copies the named files into a directory, in place of its Go files.
func replacePackage(from, to string, files []string) error {
	old, err := os.ReadDir(to)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	for _, entry := range old {
		if filepath.Ext(entry.Name()) == ".go" && !slices.Contains(files, entry.Name()) {
			if err := os.Remove(filepath.Join(to, entry.Name())); err != nil {
				return err
			}
		}
	}
	for _, name := range files {
		data, err := os.ReadFile(filepath.Join(from, name))
		if err != nil {
			return err
		}
		path := filepath.Join(to, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
			return err
		}
		if err := os.WriteFile(path, data, 0o666); err != nil {
			return err
		}
	}
	return nil
}
