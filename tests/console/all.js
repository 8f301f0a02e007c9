// Every test, in one process, so that they share one browser.
"use strict";

require("./topics.test.js");
require("./records.test.js");
require("./retention.test.js");
require("./outcomes.test.js");
require("./access.test.js");
require("./cluster.test.js");
