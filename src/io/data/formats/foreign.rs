//! Formats that we recognise and do not read, each with a way to convert it.

use crate::io::tree::tar;

#[derive(PartialEq)]
pub struct Foreign {
    pub name: &'static str,
    pub conversion: &'static str,
    /// One file is one picture, and not a whole data set.
    pub is_picture: bool,
}

const fn picture(name: &'static str, conversion: &'static str) -> Foreign {
    Foreign { name, conversion, is_picture: true }
}

const fn collection(name: &'static str, conversion: &'static str) -> Foreign {
    Foreign { name, conversion, is_picture: false }
}

const UNPACK: &str = "unpack it first";
const MAGICK: &str = "convert it with `magick FILE out.png`";

const HEIC: Foreign = picture("HEIC", "convert it with `magick mogrify -format png *.heic`");
const AVIF: Foreign = picture("AVIF", "convert it with `magick mogrify -format png *.avif`");
const JPEG_XL: Foreign = picture("JPEG XL", "convert it with `djxl FILE out.png`");
const JPEG_2000: Foreign = picture("JPEG 2000", MAGICK);
const PAM: Foreign = picture("PAM", MAGICK);
const PHOTOSHOP: Foreign = picture("Photoshop", MAGICK);
const EXR: Foreign = picture("OpenEXR", "convert it with `oiiotool FILE -d float -o out.tif`");
const PFM: Foreign = picture("PFM", "convert it in Python: np.save('out.npy', cv2.imread(FILE, -1))");
const DICOM: Foreign =
    picture("DICOM", "convert it in Python: np.save('out.npy', pydicom.dcmread(FILE).pixel_array)");
const HDF5: Foreign = collection("HDF5", "convert it in Python: np.save('out.npy', h5py.File(FILE)[KEY][:])");
const MATLAB: Foreign =
    collection("MATLAB", "convert it in Python: np.save('out.npy', scipy.io.loadmat(FILE)[KEY])");
const MATLAB_HDF5: Foreign =
    collection("MATLAB 7.3 (HDF5)", "convert it in Python: np.save('out.npy', h5py.File(FILE)[KEY][:].T)");
const NETCDF: Foreign =
    collection("NetCDF", "convert it in Python: np.save('out.npy', xarray.open_dataset(FILE)[KEY].values)");
const NIFTI: Foreign =
    collection("NIfTI", "convert it in Python: np.save('out.npy', nibabel.load(FILE).get_fdata().T)");
const FITS: Foreign =
    collection("FITS", "convert it in Python: np.save('out.npy', astropy.io.fits.getdata(FILE))");
const ARROW: Foreign =
    collection("Arrow", "convert it in Python: datasets.Dataset.from_file(FILE).to_parquet('out.parquet')");
const FEATHER: Foreign =
    collection("Feather", "convert it in Python: pandas.read_feather(FILE).to_parquet('out.parquet')");
const WAVE: Foreign =
    collection("WAV", "convert it in Python: np.save('out.npy', scipy.io.wavfile.read(FILE)[1])");
const VIDEO: Foreign = collection("video", "save its frames with `ffmpeg -i FILE frames/%05d.png`");
const WORKBOOK: Foreign = collection("Excel", "save it as CSV");
const LFS: Foreign = collection("Git LFS pointer", "fetch the real file with `git lfs pull`");
const ARCHIVES: [(&[u8], Foreign); 5] = [
    (b"7z\xBC\xAF", collection("7-Zip", UNPACK)),
    (b"Rar!", collection("RAR", UNPACK)),
    (b"\xFD7zXZ", collection("xz", UNPACK)),
    (b"BZh", collection("bzip2", UNPACK)),
    (b"\x28\xB5\x2F\xFD", collection("Zstandard", UNPACK)),
];

impl Foreign {
    /// The format of the file that `head` starts, whose `name` is in lower case.
    pub fn of(name: &str, head: &[u8]) -> Option<&'static Self> {
        let at = |offset: usize, signature: &[u8]| {
            head.get(offset..).is_some_and(|rest| rest.starts_with(signature))
        };
        let has_suffix = |suffixes: &[&str]| suffixes.iter().any(|suffix| name.ends_with(suffix));
        let has_brand = |brands: &[&[u8]]| {
            at(4, b"ftyp") && (8..40).step_by(4).any(|offset| brands.iter().any(|brand| at(offset, brand)))
        };
        Some(match () {
            // The signatures that lie further in would be those of a tar's first file.
            () if tar::matches(head) => return None,
            () if at(0, b"version https://git-lfs") => &LFS,
            () if has_brand(&[b"avif", b"avis"]) || has_suffix(&[".avif"]) => &AVIF,
            () if has_brand(&[b"heic", b"heix", b"hevc", b"mif1", b"msf1"])
                || has_suffix(&[".heic", ".heif"]) =>
            {
                &HEIC
            }
            () if at(4, b"ftyp") || at(8, b"AVI ") || at(0, b"\x1A\x45\xDF\xA3") => &VIDEO,
            () if at(4, b"JXL ") || at(0, b"\xFF\x0A") || has_suffix(&[".jxl"]) => &JPEG_XL,
            () if at(4, b"jP  ") || at(0, b"\xFF\x4F\xFF\x51") => &JPEG_2000,
            () if at(0, b"P7\n") => &PAM,
            () if at(0, b"PF\n") || at(0, b"Pf\n") => &PFM,
            () if at(0, b"8BPS") => &PHOTOSHOP,
            () if at(0, b"\x76\x2F\x31\x01") => &EXR,
            () if at(128, b"DICM") => &DICOM,
            () if at(0, b"MATLAB 7.3") => &MATLAB_HDF5,
            () if at(0, b"MATLAB ") || has_suffix(&[".mat"]) => &MATLAB,
            () if at(0, b"CDF\x01") || at(0, b"CDF\x02") => &NETCDF,
            () if [0, 512, 1024, 2048].iter().any(|&offset| at(offset, b"\x89HDF\r\n\x1A\n")) => &HDF5,
            () if at(344, b"n+1\0") || at(4, b"n+2\0") => &NIFTI,
            () if at(0, b"SIMPLE  =") => &FITS,
            () if at(0, b"ARROW1") => &FEATHER,
            () if has_suffix(&[".arrow"]) => &ARROW,
            () if at(0, b"RIFF") && at(8, b"WAVE") => &WAVE,
            () if has_suffix(&[".xlsx", ".xls", ".ods"]) => &WORKBOOK,
            () => {
                let archives: &'static [(&[u8], Self)] = &ARCHIVES;
                return archives.iter().find(|(signature, _)| at(0, signature)).map(|(_, archive)| archive);
            }
        })
    }

    /// What to say of one such file.
    pub fn refusal(&self) -> String {
        match self.conversion {
            UNPACK => format!("it is packed with {}; {UNPACK}", self.name),
            conversion => format!("its format, {}, is not read; {conversion}", self.name),
        }
    }
}
