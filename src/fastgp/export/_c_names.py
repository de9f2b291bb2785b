"""The names that exported C cannot have."""

import re

_LONGEST = 200  # file systems take 255 bytes, suffix included

_KEYWORDS = """
auto break case char const continue default do double else enum extern float for goto if inline int
long register restrict return short signed sizeof static struct switch typedef union unsigned void
volatile while _Bool _Complex _Imaginary
"""

# With the directory on the include path, a header of such a name would hide the system's. Case and
# leading underscores do not count: macOS and Windows ignore the first, and C libraries keep their
# inner headers under the second.
_HEADERS = {
    "C": """
        assert complex ctype errno fenv float inttypes iso646 limits locale math setjmp signal
        stdalign stdarg stdatomic stdbit stdbool stdckdint stdcountof stddef stdfix stdint stdio
        stdlib stdnoreturn string tgmath threads time uchar wchar wctype""",
    "POSIX": """
        aio cpio devctl dirent dlfcn endian fcntl fmtmsg fnmatch ftw glob grp iconv langinfo libgen
        libintl monetary mqueue ndbm netdb nl_types poll pthread pwd regex sched search semaphore
        spawn strings stropts syslog tar termios ulimit unistd utime utmpx wordexp""",
    "Linux": """
        aliases alloca ar argp argz byteswap crypt elf envz err error execinfo features fstab fts
        gconv getopt gshadow ieee754 ifaddrs lastlog link malloc mcheck memory mntent nss obstack
        paths printf proc_service pty re_comp regexp resolv sgtty shadow stab stdc_predef stdio_ext
        syscall sysexits termio thread_db ttyent ucontext utmp values wait fpu_control""",
    "newlib": "ansi envlock fastmath ieeefp newlib newlib_version reent regdef syslist unctrl",
    "macOS": r"""
        abort assertmacros availability\w* conditionalmacros copyfile crt_externs ctermid
        gethostuuid libproc locale_posix2008 mactypes mb_cur_max runetype static_assert
        targetconditionals xlocale _+bounds _+types""",
    "Windows": r"""
        apiset\w* basetsd bcrypt bsd_types cderr cguid commdlg concurrencysal conio corecrt\w*
        crtdbg crtdefs dde ddeml direct dlgs dos driverspecs eh excpt fpieee guiddef imm inaddr io
        ktmtypes lzexpand mbctype mbstring mcx mingw\w* minmax minwinbase minwindef mmsyscom
        mmsystem msxml nb30 ncrypt new oaidl objbase objidl objidlbase ole2 oleauto oleidl poppack
        process processenv propidl prsht pshpack\d+ pthread_\w+ reason rpc(async|dcep?|ndr|nsip?|
        nterr|sal)? sal sdkddkver servprov share specstrings\w* stralign swprintf tchar timeval
        tvout unknwn unknwnbase urlmon vadefs vcruntime\w* wnnc wtypes wtypesbase yvals\w*
        win(apifamily|base|con|contypes|crypt|def|dows|dowsx|efs|error|gdi|ioctl|netwk|nls|nt|perf|
        reg|scard|smcrd|sock2?|spool|svc|user|ver) ws2tcpip
        (combase|console|datetime|debug|dp|errhandling|fibers|file|handle|heap|interlocked|io|job|
        joystick|libloader|mci|memory|mme|mmisc|namedpipe|namespace|playsound|processthreads|
        processtopology|profile|realtime|securitybase|shell|string|synch|sysinfo|systemtopology|
        threadpool|threadpoollegacy|time|timezone|util|wow64)api(set|\d)?""",
    "compilers": r"""
        \w*intrin\d? arm_(acle|bf16|fp16|neon|sve) cet cpuid gcov mm3dnow mm_malloc omp openacc
        quadmath syslimits unwind varargs""",
}
# Windows opens the device for such a name, whatever suffix follows.
_DEVICES = r"aux con nul prn com\d lpt\d"
# The C library has a <name>_init of these, which the linker would replace without a warning.
_PREFIXES = r"aio atomic cnd mtx res sem pthread_\w+ posix_spawn\w+"


def _is_among(name: str, patterns: str) -> bool:
    """The patterns stand apart by white space, except where a line ends with a bar."""
    alternatives = re.sub(r"\|\s+", "|", patterns).split()
    return re.fullmatch("|".join(alternatives), name) is not None


def check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError(
            f"name is {name!r}, but must be a C identifier: ASCII letters, digits and "
            "underscores, with no digit first."
        )
    if len(name) > _LONGEST:
        raise ValueError(f"name is {len(name)} characters long, but may have {_LONGEST} at most.")
    if problem := clash(name):
        raise ValueError(f"name is {name!r}, but {problem}. Pick another.")


def clash(name: str) -> str | None:
    """What an identifier would collide with on some system, if anything."""
    if _is_among(name, _KEYWORDS):
        return "that is a keyword of C"
    if _is_among(name.lower(), _DEVICES):
        return "Windows keeps that file name for a device"
    for system, headers in _HEADERS.items():
        if _is_among(name.lower(), headers) or _is_among(name.lower().lstrip("_"), headers):
            return f"{name}.h is a system header ({system})"
    return "the C library uses that prefix" if _is_among(name, _PREFIXES) else None
