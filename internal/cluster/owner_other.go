//go:build !unix

package cluster

// makeSubdir makes a directory inside a member's, whose access list it inherits.
func (cfg *Config) makeSubdir(path string) error { return cfg.FS.MkdirAll(path) }
