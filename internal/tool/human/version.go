package human

import "runtime/debug"

// version is set by the release script.
var version string

// Version returns the program's version. Outside a release, that is the module version
// that the Go toolchain recorded in the binary.
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" {
		return info.Main.Version
	}
	return version
}
