package lsm

// OpenWithFewKeysPerTable opens a store in which little data makes many tables.
func OpenWithFewKeysPerTable(dir string, opts *Options) (*DB, error) {
	cfg, err := newConfig(opts)
	if err != nil {
		return nil, err
	}
	cfg.tableKeys = 100
	return open(dir, cfg)
}
