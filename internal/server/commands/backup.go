package commands

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
)

var backupName = regexp.MustCompile(`^\w[\w.-]{0,99}$`)

// backup is BACKUP name. The client chooses only a new name within the backup directory,
// so it can neither overwrite anything nor write elsewhere.
func (c *Client) backup(args [][]byte) error {
	cfg := &c.service.cfg
	name := string(quoted(args[0], maxQuotedBytes))
	switch {
	case c.transaction.open:
		c.transaction.doomed = true
		return Refusal("ERR Command not allowed inside a transaction")
	case cfg.BackupDir == "":
		return Refusal("ERR backups are off; start the server with --backup-dir")
	case !backupName.Match(args[0]) || !filepath.IsLocal(name):
		return Refusal("ERR a backup's name has up to 100 letters, digits, dots, dashes and underscores, and starts with neither dot nor dash")
	}
	c.Flush() // The backup must include the client's earlier writes.
	dir := filepath.Join(cfg.BackupDir, name)
	// Making the directory claims the name, and fails if that is a link to somewhere
	// else.
	err := os.Mkdir(dir, 0o777)
	if errors.Is(err, fs.ErrExist) {
		return refusef("ERR there is already a backup named %s", name)
	}
	if err == nil {
		if err = cfg.Backend.Backup(c.life, dir); err != nil {
			err = errors.Join(err, os.RemoveAll(dir))
		}
	}
	if err != nil {
		cfg.Logger.Error("a backup failed", "dir", dir, "error", err)
		return err
	}
	cfg.Logger.Info("made a backup", "dir", dir)
	c.out.OK()
	return nil
}
