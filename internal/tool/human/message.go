package human

import "regexp"

var libraryName = regexp.MustCompile(`(?m)(^|: |\()varve: `)

// Message returns the text of err, less the name with which the library starts its own.
func Message(err error) string { return libraryName.ReplaceAllString(err.Error(), "$1") }
