package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"

	"github.com/spf13/cobra"

	"github.com/varve/varve/internal/cluster"
	"github.com/varve/varve/internal/tool/dump"
	"github.com/varve/varve/internal/tool/human"
	"github.com/varve/varve/lsm"
	"github.com/varve/varve/vfs"
)

func (s *session) verifyCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "verify", Short: "Read every byte of the store, and report any damage", Example: "  varve verify --db data"}
	return command(cmd, 0, func(ctx context.Context, _ []string) error {
		db, err := s.open(read)
		if err != nil {
			return err
		}
		size := db.Stats().DiskBytes
		stop := s.progress("verifying", &s.traffic.read, size)
		err = errors.Join(db.Verify(ctx), s.verifyLog(ctx))
		stop()
		if err == nil {
			s.say("no damage in %s", human.Bytes(size))
		}
		return err
	})
}

// verifyLog verifies the store that holds the Raft log, if the directory belongs to a
// member of a cluster.
func (s *session) verifyLog(ctx context.Context) error {
	if s.logDir == "" {
		return nil
	}
	log, err := lsm.Open(s.logDir, s.options(read))
	if err != nil {
		return err
	}
	return errors.Join(log.Verify(ctx), log.Close())
}

func (s *session) repairCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "repair",
		Short: "Make a damaged store open again, and print what was lost",
		Long: `Make a damaged store open again, and print what was lost.

It keeps all that is intact, and sets damaged files aside. It is safe to stop, and to run again.`,
		Example: "  varve repair --db data",
	}
	return command(cmd, 0, func(ctx context.Context, _ []string) error {
		// Repair opens the store itself. Here locate only refuses a directory that must not
		// be changed.
		_, err := s.locate(change)
		if err = cmp.Or(err, s.close()); err != nil {
			return err
		}
		stop := s.progress("repairing", &s.traffic.read, 0)
		report, err := lsm.Repair(ctx, s.dir, s.options(change))
		stop()
		if err != nil {
			return s.explain(err)
		}
		_, err = fmt.Fprintln(s.stdout, strings.TrimSpace(report.String()))
		return err
	})
}

func (s *session) compactCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "compact", Short: "Make the store's files as small as they can be, now", Example: "  varve compact --db data"}
	return command(cmd, 0, func(ctx context.Context, _ []string) error {
		db, err := s.open(change)
		if err != nil {
			return err
		}
		before := db.Stats().DiskBytes
		stop := s.progress("compacting", &s.traffic.written, 0)
		err = db.Compact(ctx, lsm.Range{})
		stop()
		if err == nil {
			s.say("compacted from %s to %s", human.Bytes(before), human.Bytes(liveFileBytes(db.Stats())))
		}
		return err
	})
}

// liveFileBytes returns the size of the live tables and value files. Unlike
// Stats.DiskBytes, it leaves out obsolete files that are about to be deleted.
func liveFileBytes(stats lsm.Stats) int64 {
	n := stats.ValueFileBytes
	for _, level := range stats.Levels {
		n += level.Bytes
	}
	return n
}

func (s *session) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "backup DIR",
		Short:             "Copy the store to a new directory, which opens as a store",
		Example:           "  varve backup --db data /mnt/backups/monday",
		ValidArgsFunction: cobra.FixedCompletions(nil, cobra.ShellCompDirectiveFilterDirs),
	}
	return command(cmd, 1, func(ctx context.Context, args []string) error {
		db, err := s.open(read)
		if err != nil {
			return err
		}
		stop := s.progress("copying", &s.traffic.written, db.Stats().DiskBytes)
		if s.prefix == nil {
			err = db.Checkpoint(ctx, args[0])
		} else {
			err = cluster.Backup(ctx, db, vfs.Disk(), args[0])
		}
		stop()
		switch {
		case err == nil:
			s.say("backed up to %s, and verified the copy", args[0])
		case errors.Is(err, fs.ErrExist):
			err = fmt.Errorf("%s is not empty; name a new directory for the backup", args[0])
		case errors.Is(err, lsm.ErrCorrupt):
			err = fmt.Errorf("no backup was made: %w", err)
		}
		return err
	})
}

func (s *session) dumpCommand() *cobra.Command {
	var n notation
	cmd := &cobra.Command{
		Use:     "dump FILE",
		Short:   "Show a log, a table or a manifest",
		Example: "  varve dump data/varve.MANIFEST\n  varve dump data/varve-000012.sst",
	}
	return command(n.addFlag(cmd), 1, func(ctx context.Context, args []string) error {
		return dump.File(ctx, s.stdout, args[0], n.append)
	})
}
