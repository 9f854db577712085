/* What every model uses. Hidden variables are scratch space: each is written
 * before it is read, within one d_step. */

/* A property has a name, so that check.sh can tell which one a broken rule breaks. */
#define PROPERTY(name, holds) name = (holds); assert(name)

/* check.sh fails if a search never comes to a SCENARIO: the model would prove too little. */
#define SCENARIO(name, when) if :: (when) -> c_code { static int seen; if (!seen) seen = puts(#name) + 1; } :: else fi

/* A set of up to eight members is a byte. */
#define ONLY(member)       (1 << (member))
#define FIRST(count)       (ONLY(count) - 1)
#define HAS(set, member)   (((set) >> (member)) & 1)
#define COVERS(set, other) (((set) & (other)) == (other))
#define SIZE(set)          (HAS(set, 0) + HAS(set, 1) + HAS(set, 2) + HAS(set, 3) + HAS(set, 4) + HAS(set, 5) + HAS(set, 6) + HAS(set, 7))

#define MIN(a, b)   ((a) < (b) -> (a) : (b))
#define MAX(a, b)   ((a) > (b) -> (a) : (b))
#define MAJORITY(n) ((n) / 2 + 1)

/* pick adds any subset of from, which has members below 5, to set. */
inline pick(set, from) {
	if :: HAS(from, 0) -> set = set | ONLY(0) :: skip fi;
	if :: HAS(from, 1) -> set = set | ONLY(1) :: skip fi;
	if :: HAS(from, 2) -> set = set | ONLY(2) :: skip fi;
	if :: HAS(from, 3) -> set = set | ONLY(3) :: skip fi;
	if :: HAS(from, 4) -> set = set | ONLY(4) :: skip fi
}
